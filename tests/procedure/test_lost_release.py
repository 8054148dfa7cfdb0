"""A run that has gone through keeps its result, whatever becomes of its release."""

import pytest

import mixid
from mixid.daemon.analysis import Proved, Recorded
from mixid.procedure.machine import UNCONFIRMED
from mixid.simulator.faults import Fault
from tests.support.loop import QUICK_BUS, settings_of
from tests.support.proof import QUICK_POINT, begin
from tests.support.rig import CampaignRig, Rig
from tests.support.runs import SHORT_COURSE, assert_within_error_bars
from tests.support.xcp_loop import XcpCampaignRig, XcpRig, xcp_settings

QUICK = {
    "engine": {"cylinders": 4, "banks": 1},
    "estimator": {"model": "basic"},
    "sensor": {"time_constant_s": 0.03},
    "sim": {"model": "basic"},
    "procedure": SHORT_COURSE | {"min_excitation_s": 6, "max_excitation_s": 10},
    "campaign": {"settle_s": 0},
}


def pull_cable(rig, is_pulled=True):
    rig.connected = not is_pulled
    if hasattr(rig, "wire"):
        rig.wire.is_cut = is_pulled


def pull_cable_for_a_while(rig):
    pull_cable(rig)
    rig.run_for(0.6)
    pull_cable(rig, False)


def lose_adapter(rig):
    rig.broken = {"send", "receive"}


def stick_flag(rig):
    rig.bench.inject(Fault.RELEASE_NOT_CONFIRMED)


@pytest.fixture
def new_rig(tmp_path):
    rigs = []

    def make(kind, *arguments):
        on_xcp = kind in (XcpRig, XcpCampaignRig)
        rig = kind(xcp_settings(tmp_path, **QUICK) if on_xcp else settings_of(**QUICK), *arguments)
        rig.tick_s = 0.02
        rigs.extend([rig] * on_xcp)
        return rig

    yield make
    for rig in rigs:
        rig.end()


def strike_at_release(rig, mishap):
    rig.run_until(lambda: rig.control.state == "releasing", 70)
    mishap(rig)
    rig.run_until(lambda: rig.control.origin is None)


@pytest.mark.parametrize(
    ("kind", "mishap"),
    [
        (Rig, lose_adapter),
        (Rig, stick_flag),
        (XcpRig, pull_cable),
        (XcpRig, pull_cable_for_a_while),
    ],
)
def test_an_identification_converges_and_its_recording_gives_the_same(
    new_rig, tmp_path, kind, mishap
):
    rig = new_rig(kind)
    rig.start()
    strike_at_release(rig, mishap)
    (result,) = rig.results
    assert result.status == "converged", result.reason
    assert_within_error_bars(result, rig.bench.truth(1))
    if mishap is not pull_cable_for_a_while:
        assert (rig.control.state, result.notes[0]) == ("fault", UNCONFIRMED)

    suffix, header = rig.link.recording_format
    path = tmp_path / f"run{suffix}"
    path.write_bytes(header + b"".join(e.data for e in rig.events if isinstance(e, Recorded)))
    (replayed,) = mixid.replay(path, rig.settings)
    assert replayed.parameters == result.parameters


@pytest.mark.parametrize("kind", [CampaignRig, XcpCampaignRig])
def test_a_campaign_counts_the_point_and_pauses(new_rig, kind):
    rig = new_rig(kind, [(2000, 50), (2500, 40)])
    strike_at_release(rig, pull_cable)
    rig.run_for(0.2)
    (result,) = rig.results
    assert (result.status, result.notes[0]) == ("converged", UNCONFIRMED)
    assert_within_error_bars(result, rig.bench.truth(1))
    progress = rig.campaign.progress
    assert (rig.control.state, progress.state, progress.converged) == ("fault", "paused", 1)


def test_a_proof_keeps_its_verdict_and_says_what_it_could_not_check():
    rig = Rig(settings_of(sim=QUICK_POINT | QUICK_BUS))
    rig.run_for(0.2)
    assert begin(rig) is None
    rig.run_until(lambda: rig.control.state == "releasing", 60)
    pull_cable(rig)
    rig.run_until(lambda: isinstance(rig.events[-1], Proved))
    proof = rig.events[-1].proof
    assert (rig.control.state, proof.status, proof.in_ecu) == ("fault", "better", "unknown")
    assert proof.reason.startswith(f"{UNCONFIRMED} The ECU's values could not be read back")
