"""Runs on a cooled virtual engine, in tables with and without an axis for the coolant."""

import functools

import numpy as np

from mixid import Settings
from mixid.calibration.fit import fit_tables
from mixid.results.result import Conditions
from tests.support.calibrations import excursion_pct, factory_calibration, perfect_results

POINT = (2000, 50)


def results_at(coolant_c):
    own = {"run_id": str(coolant_c), "conditions": Conditions(coolant_c=coolant_c)}
    return [
        each.model_copy(update=own | {"id": f"{coolant_c}-{each.bank}"})
        for each in perfect_results({"coolant_c": coolant_c}, [POINT])
    ]


@functools.cache
def fitted(*coolants_c):
    results = [each for coolant_c in coolants_c for each in results_at(coolant_c)]
    settings = Settings.model_validate({"limits": {"min_coolant_c": 20}})
    return fit_tables(factory_calibration("film-mass"), results, settings)


def test_cold_results_go_to_the_cold_cells():
    warm, both = fitted(90), fitted(30, 90)
    coolant_c = both.new.tables["KFBAKL"].axes[0].points
    assert coolant_c[both.reached["KFBAKL"].any(axis=1)].tolist() == [30, 81, 105]
    before, after = (excursion_pct(each.new, {"coolant_c": 30}, POINT) for each in (warm, both))
    assert after < 0.7 * before


def test_they_leave_the_warm_engine_and_the_other_tables_as_the_warm_results_give_them():
    warm, both = fitted(90), fitted(30, 90)
    others = [label for label, each in warm.new.tables.items() if "coolant" not in each.inputs]
    assert any(warm.reached[label].any() for label in others)
    for label in others:
        assert np.array_equal(both.new.tables[label].values, warm.new.tables[label].values), label
    for label, cells in warm.reached.items():
        found, wanted = (each.new.tables[label].values[cells] for each in (both, warm))
        assert np.array_equal(found, wanted), label
