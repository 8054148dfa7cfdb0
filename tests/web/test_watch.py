"""When the page trusts what it has heard, and when it raises an alarm."""

import pytest

from mixid.remote.messages import OFFLINE, Progress, Readings, Status
from mixid.settings import Settings
from mixid.web.views.bench import bench_regions
from mixid.web.views.frame import markup
from mixid.web.watch import STALE_S, Watch
from tests.support.results import converged

READINGS = Readings(speed_rpm=2345, load_pct=None, lambdas=(1.011, None))
IDLE = Status(state="idle", readings=READINGS)
RUNNING = Status(state="both", run_id="run", readings=READINGS)
LOSSES = {
    "stale data": lambda watch: None,
    "no daemon": lambda watch: watch.hear(Status(state=OFFLINE), False, 10),
    "no broker": lambda watch: watch.note_broker("lost it"),
}


def having_heard(*records, is_retained=False):
    watch = Watch(0)
    for record in records:
        watch.hear(record, is_retained, 10)
    return watch


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(
    ("last", "level"),
    [
        (IDLE, "warning"),
        (Status(state="observing", run_id="run", listen_only=True), "warning"),
        (RUNNING, "danger"),
        (Status(state="fault"), "danger"),
        (Status(state="no_bus", ecu_unattended=True), "danger"),
    ],
)
def test_losing_sight_of_the_daemon_is_as_grave_as_its_last_status(last, level, loss):
    watch = having_heard(last)
    LOSSES[loss](watch)
    now_s = 10 + STALE_S * (loss == "stale data")
    alarm = watch.alarm(now_s)
    assert alarm.level == level and loss in alarm.headline.lower()
    assert watch.status(now_s) is watch.readings(now_s) is None
    watch.hear(IDLE, False, now_s)
    assert watch.alarm(now_s) is None and watch.readings(now_s) == READINGS


def test_a_retained_status_is_never_fresh_but_tells_of_a_run():
    assert having_heard(IDLE, is_retained=True).alarm(10)[:2] == ("notice", "No daemon")
    assert having_heard(RUNNING, is_retained=True).alarm(10).level == "danger"


def test_a_broker_that_is_back_does_not_end_the_alarm_of_a_run():
    watch = having_heard(RUNNING)
    watch.note_broker("lost it")
    watch.note_broker(None)
    assert watch.alarm(100).level == "danger"


def test_progress_counts_only_for_the_present_run():
    progress = Progress(run_id="run", phase="both")
    assert having_heard(RUNNING, progress).progress(10) == progress
    assert having_heard(progress, RUNNING.model_copy(update={"run_id": "b"})).progress(10) is None


def shown(watch, region, now_s=10):
    return markup(bench_regions(watch, Settings(), now_s)[region])


def test_the_last_run_is_not_shown_as_the_present_one_nor_a_refined_result_as_the_last():
    last, refined = converged(2000, 50), converged(3000, 50, supersedes="an earlier one")
    assert "2000 rpm" in shown(having_heard(IDLE, last, refined), "verdicts")
    assert shown(having_heard(last, RUNNING), "verdicts") == ""


def test_an_error_bar_is_measured_against_its_target():
    result = converged(2000, 50, std={"t_d": 0.006, "tau_s": 0.03}, values={"tau_s": 0.2})
    loose = {
        name: it | {"determined": False} for name, it in result.parameters.model_dump().items()
    }
    result = result.model_copy(update={"parameters": result.parameters.model_validate(loose)})
    text = shown(having_heard(IDLE, result), "estimates")
    assert text.index("at 3.0 times its target") < text.index("at 2.0 times its target")


def test_a_result_by_manifold_pressure_has_no_row_for_tau_s():
    result = converged(2000, 50).model_dump()
    result["parameters"]["tau_s"] = {"value": None, "std": None, "unit": "s", "determined": False}
    text = shown(having_heard(IDLE, converged(2000, 50).model_validate(result)), "estimates")
    assert "td (ms)" in text and "τs" not in text


def test_no_line_bridges_a_time_with_no_data():
    watch = having_heard(IDLE)
    watch.hear(IDLE, False, 30)
    path = shown(watch, "trace", 30).partition('class="estimate" d="')[2].partition('"')[0]
    assert path.count("M") == 2


@pytest.mark.parametrize(("state", "words"), [("running", "Going to a point"), ("paused", "Idle")])
def test_a_campaign_that_moves_the_engine_is_not_called_idle(state, words):
    campaign = {"id": "a", "state": state, "points": 2, "converged": 0, "failed": 0}
    status = Status(state="idle", campaign=campaign | {"speed_rpm": 2000, "load_pct": 50})
    assert words in shown(having_heard(status), "phase")
