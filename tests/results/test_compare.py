"""On made-up results. bench/compare.py measures the same on the estimator's."""

import itertools
import json
import math

import numpy as np
import pytest

from mixid.cli import main
from mixid.maps.changes import changes_of
from mixid.maps.comparison import compare
from mixid.maps.pairs import pairs_of
from mixid.remote.messages import topic_of
from mixid.results.result import NO_VALUE
from mixid_drivers.errors import InputError
from mixid_drivers.store import Outcome, Store
from tests.support.results import POINTS, STD, converged, failed, of_full_model, saved, truth

FEW = POINTS[:6]


def campaign(points=FEW, rng=None, shift=lambda point: {}, **keys):
    """`shift` gives what is added to a point's values."""
    return [
        converged(*at, values={k: truth(*at)[k] + v for k, v in shift(at).items()}, rng=rng, **keys)
        for at in points
    ]


def moved(a, b):
    at_points, means = changes_of(pairs_of(a, b, "AB")[0])
    local = {(i, name) for i, own in enumerate(at_points) for name in own if own[name].moved}
    return local | {("mean", mean.name) for mean in means if mean.moved}


@pytest.mark.parametrize("count", [1, 16])
def test_an_unchanged_engine_differs_in_under_5_percent_of_tries(count):
    rng = np.random.default_rng(count)
    pool = [campaign(POINTS[:count], rng) for _ in range(400 // (1 + count // 4))]
    assert np.mean([bool(moved(a, b)) for a, b in itertools.pairwise(pool)]) < 0.05


def test_the_limit_at_a_point_rises_with_the_number_of_points():
    def found(points, stds):
        step = {"c": stds * math.sqrt(2) * STD["c"]}
        return moved(
            campaign(points), campaign(points, shift=lambda at: step if at == POINTS[0] else {})
        )

    assert found(POINTS[:1], 3.6) == {(0, "c")}
    assert found(POINTS, 3.6) == set()
    assert found(POINTS, 4.6) == set()  # as the worst of a map's real results can be
    assert found(POINTS, 10) == {(0, "c"), (0, "a")}


def test_a_change_within_every_error_bar_shows_in_the_mean():
    later = campaign(POINTS, shift=lambda _: {"c": 1.3 * STD["c"]})
    assert moved(campaign(POINTS), later) == {("mean", "c")}


def on_bench(sensor_s=0.05, shift=(), points=POINTS[:12]):
    effects = {"sensor_time_constant_s": sensor_s}
    return [
        of_full_model(*at, "lambda", effects, values={k: truth(*at)[k] + v for k, v in shift})
        for at in points
    ]


def test_a_shift_that_comes_with_another_view_of_the_bench_is_allowed_for():
    shift = [("tau_s", 1.5 * math.sqrt(2) * STD["tau_s"])]
    assert ("mean", "tau_s") in moved(on_bench(), on_bench(shift=shift))
    assert ("mean", "tau_s") not in moved(on_bench(), on_bench(0.06, shift))


def test_a_slower_film_shows_in_the_response_though_its_error_bars_are_wide():
    hz = [0.5, 1.0, 1.5, 2.0, 3.0, 4.5]
    others = dict.fromkeys(("gain", "phase_deg", "model_gain", "model_phase_deg"), hz)

    def run(factor, coherence=0.995):
        path = {"frequency_hz": hz, "coherence": [coherence] * 6, "parts_at_hz": [], **others}
        keys = {"checks": {"frequency_response": {"fuel": path}}, "duration_s": 30}
        alpha = truth(2000, 50)["alpha"] ** (1 / factor)
        return [
            of_full_model(2000, 50, "lambda", values={"alpha": alpha}, std={"alpha": 0.1}, **keys)
        ]

    assert moved(run(1), run(1.2)) == {(0, "fuel_gain")}
    assert "likeliest parameter is the slow film's time" in compare(run(1), run(1.2)).summary[2]
    assert moved(run(1), run(1.2, coherence=0.8)) == set()


def test_a_dead_time_may_differ_by_the_wait_of_a_reading():
    def later(by_s):
        return campaign(POINTS, shift=lambda _: {"t_d": by_s})

    assert moved(later(0), later(0.004)) == set()
    assert ("mean", "t_d") in moved(later(0), later(0.008))


def test_a_point_that_was_held_a_little_elsewhere_is_no_change():
    sharp = {"std": {"t_d": 1e-4, "tau_s": 3e-4}}
    elsewhere = [(speed * 1.02, load) for speed, load in FEW]
    assert moved(campaign(**sharp), campaign(elsewhere, **sharp)) == set()


def thicker(_):
    return {"c": -0.08}


def test_cold_is_set_against_warm_only_if_nothing_else_pairs():
    warm, cold = campaign(), campaign(shift=thicker, conditions={"coolant_c": 40})
    both = compare(warm + cold, campaign(shift=thicker, conditions={"coolant_c": 42}) + warm)
    assert (both.differs, len(both.points)) == (False, 12)
    assert not compare(warm + cold, warm).differs
    across = compare(warm, cold)
    assert across.differs
    assert any("B at 40 °C" in note for note in across.notes)


def test_results_with_no_tau_s_are_compared_in_the_rest():
    def by_pressure(results):
        return [
            it.model_copy(
                update={"parameters": it.parameters.model_copy(update={"tau_s": NO_VALUE})}
            )
            for it in results
        ]

    density = by_pressure([of_full_model(*at, "none") for at in FEW])
    alike = compare(density, density)
    assert (alike.differs, alike.notes, "tau_s" in alike.points[0].changes) == (False, [], False)
    assert alike.points[0].excursion
    mixed = compare(density, on_bench(points=FEW))
    assert (mixed.differs, mixed.points[0].excursion) == (False, None)
    assert "tau_s is not compared at 6" in mixed.notes[0]


def test_what_means_something_else_is_not_compared():
    other = compare(campaign(), campaign(shift=thicker, film_structure="cylinder"))
    assert not other.differs
    assert "the film is not compared" in other.notes[0]
    for b, words in [
        (on_bench(), "no point at which both"),
        (campaign(POINTS[6:]), "no point at which both"),
        (campaign(sample_time_s=0.01, points=FEW[:1]), "one engine"),
        ([failed(1500, 20)], "B: none of the 1"),
        (campaign(excluded="leak"), "B: .*excluded"),
    ]:
        with pytest.raises(InputError, match=words):
            compare(campaign(), b)


def test_the_command_takes_files_and_campaigns(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("STATE_DIRECTORY", str(tmp_path))
    store, name = Store(tmp_path / "cell1"), "<b>new"
    for it in campaign(shift=thicker, command_id=name):
        store.close_run(it.run_id, [Outcome(it.id, topic_of(it), it.model_dump_json())])
    store.close()
    old, page = saved(tmp_path / "old.jsonl", campaign()), tmp_path / "page.html"
    assert main(["compare", old, old]) == 0
    assert "agree within" in capsys.readouterr().out
    assert main(["compare", old, name, "--json", "--report", str(page)]) == 1
    found = json.loads(capsys.readouterr().out)
    point = found["points"][0]
    assert point["changes"]["c"]["b"] - point["changes"]["c"]["a"] == pytest.approx(-0.08)
    peaks = {key: each["peak_pct"] for key, each in point["excursion"].items()}
    assert peaks["kept"] > 2 * max(peaks["before"], peaks["retuned"])
    assert "&lt;b&gt;new" in page.read_text()
    assert "▼ −0.080" in page.read_text()
    assert main(["compare", old, "nothing"]) == 2
    assert "no such file, and no result is of campaign" in capsys.readouterr().err
