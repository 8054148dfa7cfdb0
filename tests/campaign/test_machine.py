"""The campaign against a scripted bench."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mixid.campaign.machine import END_NOTICE_S, Campaign, Due, Missed, Situation
from mixid.campaign.records import Ledger
from mixid.results.result import Result
from mixid.settings import Settings

ROUTE = A, B, C, D, E = [(2000.0, load) for load in (20.0, 30.0, 40.0, 50.0, 60.0)]
STEP_S = 0.5
RUN_S = 20
SETTINGS = Settings()


def results_of(*statuses):
    """One per bank. The campaign only looks whether there are parameters."""
    return [
        Result.model_construct(
            bank=bank,
            status=status,
            reason=None if status == "converged" else "Why.",
            parameters="converged" in status or None,
        )
        for bank, status in enumerate(statuses * (3 - len(statuses)), 1)
    ]


class Script:
    """The cell jumps to what it is asked for, unless that is out of its reach."""

    def __init__(self, route=ROUTE, out_of_reach=()):
        self.campaign = Campaign.new(SETTINGS, "c", route, 0)
        self.situation = Situation((1000, 10))
        self.out_of_reach = out_of_reach
        self.now_s = 0
        self.asked, self.runs, self.missed = [], [], []

    def change(self, **changes):
        self.situation = self.situation._replace(**changes)

    def wait(self, duration_s=1000):
        """Until a run is due, which is then begun."""
        for _ in range(round(duration_s / STEP_S)):
            self.now_s += STEP_S
            event = self.campaign.step(self.now_s, self.situation)
            if (request := self.campaign.request) and request.speed_rpm:
                self.asked.append(point := (request.speed_rpm, request.load_pct))
                if point not in self.out_of_reach:
                    self.change(point=point)
            if isinstance(event, Missed):
                self.missed.append(event)
            if isinstance(event, Due):
                self.runs.append(event.point)
                self.campaign.began("run")
                return event.point
        return None

    def run(self, *statuses):
        point = self.wait()
        assert point
        assert self.wait(RUN_S) is None
        self.campaign.concluded(results_of(*statuses))
        return point

    def restart(self, results=(), age_s=5):
        ledger = Ledger.model_validate_json(self.campaign.ledger.model_dump_json())
        self.campaign = Campaign.restored(SETTINGS, ledger, results, age_s, self.now_s)
        self.asked = []

    @property
    def standing(self):
        progress = self.campaign.progress
        return progress.state, progress.converged, progress.failed


def test_a_failed_point_is_retried_once_and_banks_add_up():
    script = Script(ROUTE[:4])
    assert [script.run("not_converged"), script.run("converged")] == [A, A]
    assert [script.run("rejected"), script.run("aborted")] == [B, B]
    assert [script.run("converged", "rejected"), script.run("rejected", "converged")] == [C, C]
    assert script.run("converged") == D
    assert (script.standing, script.wait()) == (("finished", 3, 1), None)


def test_points_that_merely_do_not_converge_never_pause_it():
    script = Script()
    for _ in range(10):
        script.run("not_converged")
    assert script.standing == ("finished", 0, 5)


@pytest.mark.parametrize(
    ("point", "obstacle", "starts"),
    [
        ((2039, 21.9), None, True),
        ((2041, 20), None, False),
        ((2000, 17.9), None, False),
        (None, None, False),
        (A, "Not steady.", False),
    ],
)
def test_a_run_needs_the_engine_there_and_steady(point, obstacle, starts):
    script = Script(out_of_reach=ROUTE)
    script.change(point=point, obstacle=obstacle)
    assert script.wait(SETTINGS.campaign.settle_s) is None
    assert script.wait(30) == (A if starts else None)


def test_passing_through_a_point_does_not_count_as_settling():
    script = Script(out_of_reach=ROUTE)
    for point in [A, B] * 5:
        script.change(point=point)
        assert script.wait(2) is None


def test_a_point_out_of_reach_is_given_up_with_a_reason():
    script = Script([A, B, C], out_of_reach=[B])
    assert [script.run("converged"), script.run("converged")] == [A, C]
    assert [missed.point for missed in script.missed] == [B, B]
    assert "engine is at 2000 rpm and 20% load. Check that the test cell" in script.missed[0].reason
    assert script.standing == ("finished", 2, 1)


def test_a_dead_cell_pauses_it_and_costs_no_point():
    script = Script(out_of_reach=ROUTE)
    assert (script.wait(), script.standing) == (None, ("paused", 0, 0))
    assert "3 point(s) in a row" in script.campaign.progress.reason
    script.out_of_reach = ()
    script.campaign.resume()
    assert [script.run("converged") for _ in ROUTE] == [D, E, A, B, C]


def test_points_that_stay_out_of_reach_do_not_keep_it_from_ending():
    script = Script(out_of_reach=ROUTE)
    for _ in range(4):
        script.campaign.resume()
        script.wait()
    assert script.standing == ("finished", 0, 5)


def test_aborts_in_a_row_pause_it_and_a_good_run_breaks_the_row():
    script = Script()
    for status in ("aborted", "aborted", "converged", "aborted", "aborted"):
        script.run(status)
    assert script.campaign.is_running
    script.run("aborted")
    assert "3 run(s) in a row were aborted. The last: Why." in script.campaign.progress.reason
    assert script.wait() is None


@pytest.mark.parametrize(("is_latched", "within_s"), [(True, 0.5), (False, 3.5)])
def test_an_engine_in_trouble_is_sent_nowhere(is_latched, within_s):
    script = Script()
    script.run("converged")
    script.change(trouble="Too hot.", is_latched=is_latched)
    script.wait(within_s)
    assert (script.standing, set(script.asked)) == (("paused", 1, 0), {A})
    script.change(trouble=None, is_latched=False)
    assert script.wait() is None


def test_brief_trouble_only_delays_it():
    script = Script()
    script.change(trouble="Lambda is invalid.")
    script.wait(2)
    script.change(trouble=None)
    assert script.wait() == A


def test_an_engine_that_hovers_about_a_limit_is_sent_nowhere():
    script = Script()
    script.run("converged")
    for trouble, duration_s in [("Too lean.", 0.5), (None, 1.5)] * 2 + [("Too lean.", 0.5)]:
        assert script.campaign.is_running
        script.change(trouble=trouble)
        script.wait(duration_s)
    assert (script.standing, set(script.asked)) == (("paused", 1, 0), {A})


def test_the_next_point_is_asked_for_two_seconds_after_the_trouble():
    script = Script()
    script.run("converged")
    for trouble, duration_s, asked in [("Too lean.", 2.5, A), (None, 1.5, A), (None, 0.5, B)]:
        script.change(trouble=trouble)
        script.wait(duration_s)
        assert script.asked[-1] == asked


def test_trouble_pauses_it_after_a_restart_too_once_the_engine_is_seen():
    script = Script()
    script.wait()
    script.restart()
    script.change(trouble="Too lean.")
    script.wait(3.5)
    assert (script.standing, script.asked) == (("paused", 0, 0), [])


@pytest.mark.parametrize(("outage_s", "goes_on"), [(500, True), (700, False)])
def test_without_a_broker_nothing_starts_and_nothing_times_out(outage_s, goes_on):
    script = Script()
    script.wait(1)
    script.change(can_ask=False)
    assert (script.wait(outage_s), script.missed) == (None, [])
    script.change(can_ask=True)
    assert script.wait() == (A if goes_on else None)


def test_a_pause_costs_no_attempt_and_a_run_that_got_through_counts():
    script = Script()
    for status in ("aborted", "aborted", "aborted", "converged"):
        assert script.wait() == A
        script.campaign.pause("Asked.")
        script.campaign.concluded(results_of(status))
        assert script.wait() is None
        script.campaign.resume()
    assert (script.wait(), script.standing) == (B, ("running", 1, 0))


@pytest.mark.parametrize("state", ["paused", "aborted", "finished"])
def test_the_cell_is_told_of_the_end_for_a_while_and_then_left_alone(state):
    script = Script([A])
    script.wait()
    if state == "finished":
        script.campaign.concluded(results_of("converged"))
    script.campaign.pause("Asked.") if state == "paused" else script.campaign.abort()
    script.wait(END_NOTICE_S - 1)
    request = script.campaign.request
    assert (request.state, request.speed_rpm, request.load_pct) == (state, None, None)
    script.wait(2)
    assert script.campaign.request is None
    script.restart()
    assert (script.wait(), script.campaign.request, script.standing[0]) == (None, None, state)


@pytest.mark.parametrize(
    ("stored", "then"), [([], B), (results_of("aborted"), B), (results_of("converged"), C)]
)
def test_a_restart_repeats_no_finished_point(stored, then):
    script = Script()
    script.run("converged")
    script.wait()
    script.restart(stored)
    script.change(trouble="No signal yet.", point=None)
    script.wait(10)
    script.change(trouble=None, point=B)
    script.wait(SETTINGS.campaign.settle_s)
    assert script.asked == []
    assert (script.wait(), script.campaign.progress.attempt) == (then, 1)


@pytest.mark.parametrize(("point", "age_s"), [(B, 5), (A, 601), (A, -1)])
def test_after_a_restart_it_waits_for_resume_if_the_engine_moved_or_time_passed(point, age_s):
    script = Script()
    script.wait()
    script.change(point=point)
    script.restart(age_s=age_s)
    assert (script.wait(), script.asked, script.standing) == (None, [], ("paused", 0, 0))
    script.campaign.resume()
    assert script.wait() == A


def test_a_daemon_that_keeps_crashing_stops_exciting():
    script = Script()
    for _ in range(3):
        assert script.wait() == A
        script.restart(results_of("aborted"))
    assert script.standing == ("paused", 0, 0)


def test_time_left_learns_the_pace_and_leaves_out_pauses():
    script = Script()
    script.run("converged")
    script.campaign.pause("Lunch.")
    script.wait(3600)
    script.campaign.resume()
    now_s, left_s = script.now_s, script.campaign.progress.time_left_s
    for _ in ROUTE[1:]:
        script.run("converged")
    assert left_s == pytest.approx(script.now_s - now_s, abs=2)
    assert script.campaign.progress.time_left_s is None


ENDS = st.sampled_from(["converged", "not_converged", "rejected", "aborted"])


@given(st.lists(st.tuples(ENDS, st.sampled_from(["", "pause", "restart"])), max_size=30))
def test_whatever_happens_it_ends_and_no_converged_point_is_run_again(history):
    script, converged = Script(), set()
    for status, mishap in [*history, *[("converged", "")] * len(ROUTE)]:
        script.campaign.resume()
        if not script.campaign.is_open:
            break
        point = script.wait(30)
        assert point in set(ROUTE) - converged
        converged |= {point} if status == "converged" else set()
        if mishap == "pause":
            script.campaign.pause("Asked.")
        if mishap == "restart":
            script.restart(results_of(status))
        else:
            script.campaign.concluded(results_of(status))
    assert script.standing == ("finished", len(converged), len(ROUTE) - len(converged))
