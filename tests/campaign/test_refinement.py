"""At a campaign's end its early runs are estimated again, and the new results take their place."""

import copy

import pytest

from mixid.campaign.machine import Campaign, Verdict
from mixid.cli.learn import Learner
from mixid.daemon.profiles import GIVEN_UP
from mixid.daemon.refinement import refinements
from mixid.estimation.profile.learning import learn
from mixid.maps.build import build_maps
from mixid.pipeline.profiles.final_pass import with_notes
from mixid.remote.messages import topic_of
from mixid.results.folders import state_folder
from mixid.results.load import current, read_results
from mixid.settings import Settings
from mixid_drivers.store import Outcome, Store
from tests.support.results import converged, failed, saved
from tests.support.rig import CampaignRig

POINTS = [(2000, 40), (2000, 50), (2500, 50)]
SETTINGS = Settings(
    sim={"model": "basic", "noise": 0.2},
    procedure={"min_excitation_s": 8, "max_excitation_s": 8},
    campaign={"settle_s": 0.5},
)


@pytest.fixture(scope="module")
def ended(tmp_path_factory):
    """The first results, all results, the campaign before it was refined, and the recordings."""
    folder = tmp_path_factory.mktemp("recordings")
    rig = CampaignRig(SETTINGS, POINTS, folder)
    first, campaign = list(rig.run()), copy.deepcopy(rig.campaign)
    return first, rig.refine(), campaign, folder


def test_each_run_gets_the_profile_of_the_others(ended):
    first, results, *_ = ended
    again = results[len(first) :]
    assert [each.supersedes for each in again[:2]] == [each.id for each in first[:2]]
    assert first[-1].run_id not in {each.run_id for each in again}
    for result in again:
        others = (each for each in first if each.run_id != result.run_id)
        assert result.profile == learn(others, SETTINGS.sensor).id
    assert again[0].parameters.c.std < first[0].parameters.c.std
    assert again[0].conditions == first[0].conditions
    assert again[0].conditions.lambda_before == pytest.approx(1, abs=0.03)


def test_an_excluded_run_teaches_none_and_a_refined_one_keeps_its_remarks(ended):
    first, _, _, folder = ended
    remarks = {"time": "2026-03-02T10:15:00Z", "comment": "new injectors"}
    stored = [
        each.model_copy(update=remarks | {"excluded": "leak" if each.run_id == "run1" else None})
        for each in first
    ]
    again, profile = next(refinements(stored, SETTINGS, None, folder))
    teachers = (each for each in first if each.run_id not in ("run0", "run1"))
    assert profile == learn(teachers, SETTINGS.sensor)
    assert (again[0].time, again[0].comment) == tuple(remarks.values())


def test_nothing_is_refined_twice_or_from_less_than_its_data(ended, tmp_path):
    first, results, _, folder = ended
    assert not list(refinements(results, SETTINGS, None, folder))
    log = (folder / "run0.log").read_text().splitlines(keepends=True)
    (tmp_path / "run0.log").write_text("".join(log[: len(log) * 3 // 4]))
    assert not list(refinements(first, SETTINGS, None, tmp_path))


def test_runs_from_after_a_change_of_the_bench_teach_none_before_it(ended):
    first, _, _, folder = ended
    changed = with_notes(first[2:4], [f"The profile x {GIVEN_UP}: in the last 1 run(s)"])
    assert not list(refinements([*first[:2], *changed], SETTINGS, None, folder))


def test_the_campaign_runs_until_then_and_counts_the_new_verdicts(ended):
    campaign = copy.deepcopy(ended[2])
    assert (campaign.progress.state, campaign.request.state) == ("running", "finished")
    successor = Campaign.new(SETTINGS, "next", POINTS, 0.0, campaign.ledger.unrefined)
    assert campaign.due_for_refinement == successor.due_for_refinement == "c"
    verdicts = [Verdict(at, bank, at == POINTS[0] or bank == 1) for at in POINTS for bank in (1, 2)]
    campaign.refined("c", verdicts)
    progress = campaign.progress
    assert (progress.state, progress.converged, progress.failed) == ("finished", 1, 2)
    assert campaign.due_for_refinement is None


def test_learn_takes_each_stored_run_once_and_as_refined(ended, tmp_path):
    _, results, *_ = ended
    settings = Settings(storage={"folder": tmp_path})
    store = Store(state_folder(settings))
    for each in results:
        store.close_run(each.run_id, [Outcome(each.id, topic_of(each), each.model_dump_json())])
    store.close()
    used = Learner(settings).from_store(None, 50).used
    assert [each.id for run in used for each in run.results] == [r.id for r in current(results)]


@pytest.mark.parametrize("order", [1, -1])
def test_a_superseded_result_feeds_nothing_even_if_only_it_converged(tmp_path, order):
    old, other = converged(2000, 50), converged(3000, 50)
    new = failed(2000, 50).model_copy(update={"id": "new", "supersedes": old.id})
    results = [old, other, new][::order]
    found = read_results([saved(tmp_path / "results.jsonl", results)]).results
    assert {each.id for each in found} == {"new", other.id}
    assert build_maps(results) == build_maps([new, other])
