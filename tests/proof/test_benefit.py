"""The benefit that a result predicts, and where it is shown."""

import pytest

from mixid.cli.table import format_results
from mixid.model.compensation import NO_COMPENSATION
from mixid.model.load_step import Size
from mixid.pipeline.replay import replay
from mixid.report.opinions import second_opinions
from mixid.results.benefit import benefit
from mixid.results.result import Checks
from tests.proof.test_compensation import plant_at
from tests.support.parts import ROOT
from tests.support.results import converged
from tests.support.runs import simulated


def test_replay_predicts_what_the_true_engine_would_do():
    plant = plant_at(2000, 50)
    for result in replay(ROOT / "tests/data/v6_2000_50.log.gz"):
        found = result.checks.compensation
        true = Size.of(found.load_step_pct * plant.response(NO_COMPENSATION, found.hold_s))
        assert found.uncompensated.peak_pct == pytest.approx(true.peak, rel=0.05)
        assert found.uncompensated.rms_pct == pytest.approx(true.rms, rel=0.05)
        assert found.compensated.rms_pct < 0.05 * true.rms


def test_a_result_that_has_not_converged_predicts_nothing():
    for result in simulated(air_s=5, fuel_s=0, bus_period_s=0.01).results():
        assert result.status == "not_converged"
        assert result.checks.compensation is None


@pytest.mark.parametrize(("point", "stable"), [((2000, 60), True), ((2000, 40), False)])
def test_table_and_report_show_it(point, stable):
    found = benefit(plant_at(*point))
    result = converged(*point, checks=Checks(compensation=found))
    for text in (format_results([result]), str(second_opinions(result))):
        assert f"{found.uncompensated.peak_pct:.2f}%" in text
        assert f"{found.compensated.rms_pct:.2f}%" in text
        assert ("unstable" in text) != stable
