"""The judge of an ECU's tables: load steps on the virtual engine, and the best values for them."""

import numpy as np
import pytest
from scipy.optimize import minimize

from mixid.simulator.xcp.software import software_for
from tests.simulator.xcp import settings_of
from tests.support.best_tables import MOST_NEGATIVE_POLE, best_tables
from tests.support.table_steps import departures_pct, run, size_pct

HOLD_S = 1.0


def test_a_map_is_given_by_rows_as_in_a_dcm():
    settings = settings_of(strategy="x-tau")
    tau_s = np.full((8, 11), 0.4)
    tau_s[2:5, 2:4] = 0.08  # 36 to 63% and 1800 to 2400 rpm
    expected = departures_pct(settings, {"WW_TAU": 0.08}, HOLD_S)
    assert departures_pct(settings, {"WW_TAU": tau_s}, HOLD_S) == pytest.approx(expected)
    assert departures_pct(settings, {"WW_TAU": 0.4}, HOLD_S) != pytest.approx(expected, abs=0.5)
    with pytest.raises(ValueError, match="shape"):
        departures_pct(settings, {"WW_TAU": tau_s.T}, HOLD_S)
    with pytest.raises(ValueError, match="not within"):
        departures_pct(settings, {"WW_X": 1}, HOLD_S)


@pytest.mark.parametrize("strategy", ["x-tau", "film-mass"])
def test_the_factory_values_help_and_the_best_help_much_more(strategy):
    settings = settings_of(strategy=strategy)
    nothing = dict.fromkeys((it.name for it in software_for(strategy).tables.values()), 0)
    best, factory = best_tables(settings, HOLD_S), size_pct(settings, {}, HOLD_S)
    assert best.size.rms < 0.6 * factory.rms < 0.6 * size_pct(settings, nothing, HOLD_S).rms
    assert size_pct(settings, best.tables, HOLD_S).rms == pytest.approx(best.size.rms, rel=0.05)


def test_a_search_on_the_engine_itself_finds_nothing_better():
    settings = settings_of(strategy="x-tau", sim={"speed_rpm": 2500, "load_pct": 30})
    best = best_tables(settings, HOLD_S)

    def rms_pct(factors):
        tables = dict(zip(best.tables, factors * list(best.tables.values()), strict=True))
        return np.sqrt(np.mean(run(settings, tables, HOLD_S, 20).departures_pct ** 2))

    found = minimize(rms_pct, np.ones(3), method="Nelder-Mead", options={"maxfev": 40})
    assert found.fun > 0.99 * best.size.rms
    x, left = best.tables["WW_X"], np.exp(-120 / 2500 / best.tables["WW_TAU"])
    assert (left - x) / (1 - x) >= MOST_NEGATIVE_POLE
