"""A campaign of proofs against a scripted bench, and the results that its tables are fitted to."""

import json

import pytest

from mixid.campaign.machine import KEPT, NOT_KEPT, Campaign
from mixid.campaign.records import Ledger, Proving
from mixid.cli.terminal import format_proofs
from mixid.daemon.table_fit import latest_elsewhere, points_of_latest_campaign, results_at, standing
from mixid.procedure.conditions import OperatingPoint
from mixid.remote.messages import Request, parse_request
from mixid.results.proof import Proof
from mixid.settings import Settings
from tests.support.results import converged

ROUTE = A, B, C = [(2000.0, load) for load in (20.0, 35.0, 50.0)]
SETTINGS = Settings()


def proof_of(status, keep=False, point=A, **fields):
    return Proof(
        id="p",
        source="ecu",
        status=status,
        keep=keep,
        in_ecu="old",
        hold_s=1,
        steps=8,
        banks=[],
        set_point={"speed_rpm": point[0], "load_pct": point[1]},
        calibration={"id": "abc", "strategy": "x-tau", "labels": []},
        **fields,
    )


def proved(*statuses, keep=True):
    """The campaign, and whether each proof was allowed to keep."""
    campaign, keeps = Campaign.new(SETTINGS, "c", ROUTE, 0, proving=Proving(keep=keep)), []
    for status in statuses:
        keeps.append(campaign.may_keep_now)
        campaign.began("run")
        campaign.concluded([proof_of(status, keeps[-1])])
    return campaign, keeps


def test_only_the_last_proof_may_keep_and_it_knows_the_others():
    campaign, keeps = proved("better", "aborted", "worse")
    assert keeps == [False] * 3
    assert (campaign.verdicts, campaign.may_keep_now) == ([(A, "better"), (B, "worse")], True)
    campaign, keeps = proved("better", "no_clear_change", "better")
    assert keeps == [False, False, True]
    progress = campaign.progress
    assert (progress.state, progress.converged, progress.reason) == ("finished", 3, KEPT)
    assert progress.verdicts == {"better": 2, "no_clear_change": 1}
    assert proved(*["better"] * 3, keep=False)[1] == [False] * 3
    assert proved("better", "better", "aborted", "aborted")[0].progress.reason == NOT_KEPT


def test_a_restart_goes_on_with_the_same_calibration_and_costs_no_attempt():
    campaign, _ = proved("better")
    campaign.began("cut short")
    ledger = Ledger.model_validate_json(campaign.ledger.model_dump_json())
    killed = proof_of("aborted").model_copy(update={"calibration": None})
    restored = Campaign.restored(SETTINGS, ledger, [killed], 1, 0)
    assert restored.ledger.proving == Proving(keep=True, calibration_id="abc")
    assert (restored.verdicts, restored.progress.attempt) == ([(A, "better")], 1)


@pytest.mark.parametrize(
    ("keys", "is_valid"),
    [
        ({"prove": True}, True),
        ({"prove": True, "keep": True, "points": []}, True),
        ({"prove": False}, False),
        ({"prove": True, "speeds_rpm": [2000]}, False),
        ({"keep": True, "points": []}, False),
    ],
)
def test_a_campaign_may_lack_points_or_keep_only_if_it_proves(keys, is_valid):
    request = parse_request(json.dumps({"id": "c", "action": "campaign", **keys}).encode())
    assert isinstance(request, Request) == is_valid


def test_the_table_has_each_points_latest_proof():
    table = format_proofs([proof_of("aborted"), proof_of("worse", point=B), proof_of("better")])
    assert [line.split()[-1] for line in table.splitlines()[2:]] == ["better", "worse"]


def run(name, point, campaign=None, banks=(1, 2), **fields):
    if campaign:
        fields |= {"set_point": {"speed_rpm": point[0], "load_pct": point[1]}}
    ids = {"run_id": name, "command_id": campaign or name}
    return [converged(*point, bank, id=f"{name}-{bank}", **ids, **fields) for bank in banks]


def test_a_campaign_replaces_the_earlier_results_at_its_points_only():
    stored = [
        *run("old-a", A, "first"),
        *run("old-b", B, "first"),
        *run("single-before", A),
        *run("cold", A, conditions={"coolant_c": 20}),
        *run("other-engine", C, sample_time_s=0.03),
        *run("new-a", A, "second"),
        *run("half-c", C, "second", banks=[1]),
        *run("single-after", (2010, 21)),
    ]
    results = standing([result.model_dump_json() for result in stored], SETTINGS)
    names = list(dict.fromkeys(result.run_id for result in results))
    assert names == ["old-b", "cold", "new-a", "half-c", "single-after"]
    assert points_of_latest_campaign(results, SETTINGS) == [A]
    assert [result.id for result in results_at(results, SETTINGS, A)] == ["new-a-1", "new-a-2"]
    others = latest_elsewhere(results, SETTINGS, OperatingPoint(*A))
    assert {result.run_id for result in others} == {"old-b", "cold", "half-c"}
