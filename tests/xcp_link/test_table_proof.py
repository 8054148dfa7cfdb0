"""Proofs of the ECU's own tables over XCP, in virtual time."""

import numpy as np
import pytest

from mixid.daemon.table_fit import FitJob, fitted
from mixid.ecu.link import UnsendableError
from mixid.model.changeover import Changeover
from mixid.procedure.guard import Guard
from mixid.procedure.machine import Phase
from mixid.procedure.proof.plan import make_plan
from mixid.procedure.proof.terms import Terms, Worsened
from mixid.procedure.proof.trial import make_trial
from mixid.signals import RELEASE, Approved, Command, CompensationRequest, Operation
from mixid.simulator.xcp import mapping
from mixid.simulator.xcp.software import TABLES_OFFSET
from tests.support.loop import settings_of
from tests.support.parts import ROOT
from tests.support.proof import ORIGIN, true_results
from tests.support.table_bench import CHANGES, present_tables, scaled, table_sections

PROVING = Command(override=True, compensate=True)
COMMIT, KEEP = CompensationRequest(Operation.COMMIT), CompensationRequest(Operation.KEEP)
WATCHED = {"xcp": {"watchdog": mapping.WATCHDOG}, "sim": {"xcp": {"watchdog": True}}}
TIMES_S = (0.6, 0.3, 0.1)


@pytest.fixture
def ready(new_loop):
    def make(strategy="x-tau", **sections):
        loop = new_loop(**table_sections(strategy, **sections))
        loop.tick_s = 0.02
        loop.run_for(0.5)
        return loop

    return make


def calibration_of(loop):
    described = loop.link.tables.described
    return described.calibration(present_tables(loop.ecu, described))


def changeover_of(loop, factors=CHANGES["x-tau"]):
    old = calibration_of(loop)
    return Changeover(old, scaled(old, factors))


def begin(loop, changeover=None, keep=False, worsened=()):
    """With no changeover, that of the fit."""
    settings, results = loop.settings, true_results(loop)
    assert loop.control.prove(ORIGIN, results, keep, loop.now_s, Terms(is_of_tables=True)) is None
    if changeover is None:
        payloads = tuple(result.model_dump_json() for result in results)
        changeover = next(fitted(FitJob(settings, calibration_of(loop), payloads))).changeover
    plan = make_plan(results, settings, loop.procedure.operating_point)
    loop.control.offer(
        ORIGIN, make_trial(changeover, worsened, plan, results[0], settings), loop.now_s
    )


class Driven:
    """The link alone, with the guard's commands of a proof that goes straight to its tables."""

    def __init__(self, loop, changeover=None):
        self.loop, guard = loop, Guard(loop.settings)
        guard.open_run(proof=True)
        loop.link.stage(guard.approve_tables(changeover or changeover_of(loop), TIMES_S))
        self.old_tau, self.polled = loop.ecu.value("WW_TAU"), None

    def until(self, condition, command=PROVING, request=None):
        for _ in range(500):
            self.loop.link.apply(Approved(command, request))
            self.loop.stall(0.02)
            self.polled = self.loop.link.poll()
            if condition():
                return
        raise AssertionError(self.polled)

    def change_until(self, phase):
        ecu = self.loop.ecu
        most = max(ecu.value("WW_X"))
        condition = {
            "shutting": lambda: max(ecu.value("WW_X")) < 0.7 * most,
            "changing": lambda: ecu.value("WW_TAU") != self.old_tau,
            "opening": lambda: ecu.value("WW_TAU") != self.old_tau and any(ecu.value("WW_X")),
            "new": self.is_answered,
        }[phase]
        self.until(condition, Command(True, None, 1.0, 2.0, compensate=True), COMMIT)

    def is_answered(self):
        return bool(self.polled.batch and self.polled.batch.answers)

    def release(self):
        self.until(lambda: not self.polled.is_restoring, RELEASE)


def test_fitted_tables_do_better_and_are_kept_with_their_undo(ready):
    loop = ready("film-mass")
    old = calibration_of(loop)
    begin(loop, keep=True)
    proof = loop.finish().proof
    assert (proof.status, proof.in_ecu, proof.reason) == ("better", "new", None)
    assert proof.calibration.id == Changeover(old, calibration_of(loop)).id
    assert proof.calibration.strategy == "film-mass"
    for bank in proof.banks:
        assert bank.new.measured.rms_pct < bank.old.measured.rms_pct
        assert bank.old.predicted.rms_pct == pytest.approx(bank.old.measured.rms_pct, rel=0.35)
        assert bank.old.quantities["short_release"] == 0.5 != bank.new.quantities["short_release"]
    assert (loop.ecu.value("CLRS"), loop.journal.exists) == (5, False)
    kept = loop.journal.last_kept()
    assert (kept.places, len(kept.tables)) == ([], len(old.tables))
    trial = loop.procedure._activity._trial
    assert kept.pace == trial.changeover.times_anywhere_s != trial.times_s


def test_the_points_that_the_fit_worsens_reach_the_proof_but_for_its_own(ready):
    loop, elsewhere = ready(), [Worsened((4000, 70)), Worsened((2500, 30), 20)]
    begin(loop, changeover_of(loop), worsened=[Worsened((2500, 30)), *elsewhere])
    loop.run_until(lambda: loop.procedure.phase is Phase.DISABLING)
    assert loop.procedure._activity._transfer.worsened == elsewhere


def test_a_proof_waits_for_its_tables_with_no_override(ready):
    loop = ready()
    loop.control.prove(ORIGIN, true_results(loop), False, loop.now_s, Terms(is_of_tables=True))
    loop.run_for(7)
    assert loop.procedure.phase is Phase.CHECKING
    assert loop.is_restored
    loop.control.offer(ORIGIN, "No fit.", loop.now_s)
    proof = loop.finish().proof
    assert (proof.status, proof.reason, proof.in_ecu) == ("aborted", "No fit.", "old")


def test_the_guard_stops_unstable_tables(ready):
    loop, written = ready(), []
    loop.wire.before_command = written.append
    begin(loop, changeover_of(loop, {"WW_X": 2.0, "WW_TAU": 0.1}))
    assert (
        "guard stopped a command: tables in which bank 1 is unstable" in loop.finish().abort_reason
    )
    assert not written


def test_only_the_guard_approves_tables():
    paths = ROOT.glob("service/**/*.py")
    makers = [path.name for path in paths if " ApprovedTables(c" in path.read_text()]
    assert makers == ["guard.py"]


def test_the_link_takes_no_proof_without_approved_tables(ready):
    link = ready().link
    for approved in (Approved(PROVING), Approved(request=COMMIT)):
        with pytest.raises(UnsendableError):
            link.apply(approved)


def test_a_switch_that_is_not_listed_is_named_by_its_setting(ready):
    loop = ready(xcp={"command": mapping.command_for("x-tau") | {"compensation": ["CWRLF"]}})
    begin(loop, changeover_of(loop))
    reason = loop.finish().abort_reason
    assert "did not leave film compensation on" in reason
    assert "xcp.command.compensation" in reason
    assert loop.is_restored


def test_a_link_says_why_it_cannot_prove(new_loop):
    def why(**sections):
        return new_loop(**table_sections("x-tau", **sections)).link.capabilities.why_no_proof

    assert why() is None
    assert "WW_Y" in why(calibration={"labels": {"x": "WW_Y"}})
    trimmed = mapping.command_for("x-tau") | {"injection_trim": {"label": "WW_X", "as": "factor"}}
    assert "share memory" in why(xcp={"command": trimmed})


@pytest.mark.parametrize(("ticks", "words"), [(0, "changed since the fit"), (10, "changed WW_TAU")])
def test_tables_that_have_changed_since_the_fit_are_not_written(ready, ticks, words):
    loop = ready()
    proof = Driven(loop)
    for _ in range(ticks):
        proof.until(lambda: True)
    at = loop.link.tables.described.tables["WW_TAU"].described.address
    loop.ecu._memory.working[at - loop.ecu._software.area.address] += 1
    before = loop.ecu.calibration()[TABLES_OFFSET:]
    proof.until(lambda: proof.polled.refusal, request=COMMIT)
    assert words in proof.polled.refusal
    assert loop.ecu.calibration()[TABLES_OFFSET:] == before


@pytest.mark.parametrize("phase", ["shutting", "changing", "opening", "new"])
def test_on_an_abort_the_switches_come_back_at_once_and_the_tables_after_them(ready, phase):
    loop = ready()
    proof = Driven(loop)
    trim = loop.ecu.value("FRKAP")
    proof.change_until(phase)
    assert loop.ecu.value("CWWW") == loop.ecu.value("CWRLF") == 1
    assert (loop.ecu.value("CLRS"), loop.ecu.value("PEDOFS") > 0) == (0, True)
    x = np.array(loop.ecu.value("WW_X"))
    proof.until(lambda: True, RELEASE)
    assert [loop.ecu.value(it) for it in ("CLRS", "PEDOFS", "FRKAP")] == [5, 0, trim]
    assert abs(loop.ecu.value("WW_X") - x).max() < 0.05
    proof.release()
    assert loop.is_restored


@pytest.mark.parametrize("phase", ["shutting", "changing", "opening", "new"])
def test_after_a_kill_the_next_daemon_ramps_the_tables_back(ready, phase):
    loop, seen = ready(), []
    Driven(loop).change_until(phase)
    loop.kill_daemon()
    loop.start_daemon()
    assert loop.link.is_unattended
    loop.wire.before_command = lambda _: seen.append(
        (loop.ecu.value("WW_X")[0], loop.link.is_unattended)
    )
    loop.tick()
    assert loop.is_restored
    x, is_unattended = np.transpose(seen)
    assert 0 < abs(np.diff(x)).max() < 0.05
    assert not is_unattended[1:][np.diff(x) != 0].any()


def test_a_watchdog_is_fed_until_the_tables_are_back(ready):
    loop, in_force = ready(**WATCHED), []
    proof, calibrating = Driven(loop), loop.ecu._calibrating
    proof.change_until("new")

    def is_back():
        tables = loop.ecu.calibration()[-len(calibrating._tables_in_force) :]
        in_force.append(calibrating._tables_in_force == tables)
        return not proof.polled.is_restoring

    proof.until(is_back, RELEASE)
    assert all(in_force)
    assert loop.is_restored


def test_tables_are_kept_only_if_their_undo_is_saved(ready):
    loop = ready()
    proof = Driven(loop)
    proof.change_until("new")
    proof.until(proof.is_answered, request=KEEP)
    (loop.journal.folder / "applied-1.new").mkdir()
    proof.release()
    assert loop.is_restored


@pytest.mark.parametrize(
    ("verdict", "earlier", "worsened", "words"),
    [
        ("better", [], [], None),
        ("no_clear_change", [], [], "not do clearly better"),
        ("no_clear_change", ["better"], [], None),
        ("worse", ["better"], [], "not do clearly better"),
        ("better", ["worse"], [], "did worse at 2000 rpm and 40% load"),
        ("better", ["better"], [Worsened((2010, 41))], None),
        ("better", ["better"], [Worsened((2000, 45))], "predicted to do worse at 2000 rpm and 45%"),
        ("better", ["better"], [Worsened((2000, 40), 20)], "40% load at 20 °C"),
    ],
)
def test_the_rule_for_keeping(verdict, earlier, worsened, words):
    terms = Terms(earlier=[((2000, 40), each) for each in earlier])
    why = terms.why_not_kept(verdict, worsened, settings_of())
    assert words in why if words else why is None
