"""Campaigns on the real control cycle and analysis, faster than real time."""

from unittest import mock

import pytest

from bench.benches import draw_bench
from bench.campaign import TimedRig
from mixid.maps.build import build_maps
from mixid.maps.cells import State
from mixid.pipeline.replay import replay_with
from mixid.results.benefit import doubt_share
from mixid.settings import Settings
from mixid.simulator.faults import Fault, Mishap
from tests.support.rig import CampaignRig

POINTS = [(2000, 40), (2000, 50), (2500, 50)]
SHORT = [(3000, 40), (3000, 50), (3000, 60)]


def test_the_recordings_of_a_campaign_give_the_same_maps(tmp_path):
    settings = Settings(
        sim={"noise": 0.2}, procedure={"min_excitation_s": 5}, campaign={"settle_s": 0.5}
    )
    rig = CampaignRig(settings, POINTS, tmp_path)
    live = rig.run()
    assert (rig.campaign.ledger.state, rig.campaign.progress.converged) == ("finished", 3)
    assert "aborted" not in [result.status for result in live]
    for result in live:
        assert result.speed_rpm == pytest.approx(result.set_point.speed_rpm, rel=0.01)
        assert result.load_pct == pytest.approx(result.set_point.load_pct, abs=2)
    used = {result.run_id: rig.profiles.get(result.profile) for result in live}
    assert [profile is not None for profile in used.values()][:2] == [False, True]
    replayed = [
        result
        for run_id, profile in used.items()
        for result in replay_with(profile, tmp_path / f"{run_id}.log", settings)
    ]
    for smooth in (False, True):
        maps = build_maps(live, smooth=smooth)
        assert [maps.banks[2][point].state() for point in POINTS] == [State.MEASURED] * 3
        assert build_maps(replayed, smooth=smooth) == maps


def test_with_a_profile_a_point_ends_by_the_doubt_that_its_result_then_has(tmp_path):
    rig = TimedRig(Settings(sim=draw_bench(50001) | {"manifold_pressure": True}), tmp_path, SHORT)
    first, *_, last = rig.run()
    assert rig.campaign.progress.converged == len(SHORT)
    assert rig.excitation_s[first.run_id] >= 14 > rig.excitation_s[last.run_id]
    found = last.checks.compensation
    assert 0.05 < found.load_step_pct * doubt_share(found, found.hold_s).rms < 0.11


def test_with_no_pressure_it_goes_on_for_the_sake_of_tau_s(tmp_path):
    rig = TimedRig(Settings(sim=draw_bench(50001)), tmp_path, [(1500, 40), (1500, 50)])
    rig.control.advise = advise = mock.Mock(wraps=rig.control.advise)
    rig.run()
    told = [estimate for call in advise.call_args_list for estimate in call.args[0]]
    assert rig.profiles and told[-1].parameters.tau_s.determined
    assert {estimate.compensation_doubt_pct for estimate in told} == {None}


@pytest.mark.parametrize(
    ("fault", "words"), [(Fault.OVERHEATED, "too hot"), (Fault.STATUS_STALE, "")]
)
def test_trouble_in_a_run_pauses_it_at_that_point(fault, words):
    rig = CampaignRig(Settings(campaign={"settle_s": 0}), POINTS[1:])
    rig.run_until(lambda: rig.control.state == "settling")
    rig.bench.inject(fault)
    assert [result.status for result in rig.run()] == ["aborted"] * 2
    progress = rig.campaign.progress
    assert (progress.state, progress.failed, progress.speed_rpm) == ("paused", 0, 2000)
    assert (words or "not confirmed the last release") in progress.reason
    assert rig.campaign.request.speed_rpm is None


@pytest.mark.parametrize(
    ("target_lambda", "loss_pct", "state", "words"),
    [
        (1, 40, "air", "lean"),
        (1, 55, "idle", "too lean"),
        (0.88, 38, "air", "still lean"),
    ],
)
def test_a_failing_fuel_supply_pauses_it_before_any_other_point(
    target_lambda, loss_pct, state, words
):
    rig = CampaignRig(Settings(sim={"target_lambda": target_lambda}), [(2000, 50), (2000, 75)])
    rig.run_until(lambda: rig.control.state == state and rig.campaign.request)
    rig.bench.suffer(Mishap(fuel_loss_pct=loss_pct))
    rig.run_until(lambda: not rig.campaign.is_running, within_s=6)
    progress = rig.campaign.progress
    assert (progress.state, progress.load_pct) == ("paused", 50)
    assert words in progress.reason
    assert words in rig.admission.resume_obstacle(rig.now_s)
