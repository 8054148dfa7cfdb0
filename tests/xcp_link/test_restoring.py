"""What is written to the ECU, what is refused, and how the originals come back."""

import errno
import os
import random
from pathlib import Path

import pytest

from mixid.ecu.link import LinkError
from mixid.ecu.links import link_for
from mixid.ecu.xcp.journal import Journal
from mixid.ecu.xcp.release import forget
from mixid.procedure.machine import Phase
from mixid.signals import Approved, Command, Signal
from mixid.simulator.faults import Fault
from mixid.simulator.xcp.labels import CALIBRATION_AREA, LABELS
from mixid.simulator.xcp.lock import key_for
from mixid.simulator.xcp.mapping import INPUTS, WATCHDOG
from mixid.simulator.xcp.memory import REFERENCE_PAGE
from mixid_drivers.errors import InputError
from tests.support.faults import set_value
from tests.support.loop import settings_of
from tests.support.xcp_loop import LONG_TICK_S, inputs_without

DOWNLOADS = (b"\xf0", b"\xed")
UPLOAD, GET_STATUS, ACCESS_LOCKED = 0xF5, b"\xfd", b"\xfe\x25"
FORMAT_1 = Path(__file__).with_name("originals_format_1.jsonl")


def hold(loop, duration_s, **command):
    """Command the link directly, with no procedure and no guard. Gives the last poll."""
    for _ in range(round(duration_s / loop.tick_s)):
        loop.link.apply(Approved(Command(**{"override": True} | command)))
        loop.stall(loop.tick_s)
        polled = loop.link.poll()
    return polled


@pytest.fixture
def connected(new_loop):
    def make(**sections):
        loop = new_loop(**sections)
        loop.run_for(0.1)
        assert loop.problem is None
        return loop

    return make


def restart(loop):
    loop.kill_daemon()
    loop.start_daemon()
    assert loop.link.is_unreleased == loop.journal.path.exists()
    loop.run_for(0.1)


@pytest.mark.parametrize("byte_order", ["little", "big"])
def test_a_command_gives_each_label_its_value_and_touches_nothing_else(connected, byte_order):
    loop = connected(sim={"xcp": {"byte_order": byte_order}})
    set_value(loop.ecu, "PEDOFS", 1.5)
    before = {name: loop.ecu.value(name) for name, it in LABELS.items() if name.isupper()}
    axes = loop.ecu.calibration()[LABELS["KFBAKL"].offset :][: len(LABELS["KFBAKL"].head)]
    hold(loop, 0.2, pedal_offset_pct=-3, injection_trim_pct=6.2)
    changed = {name: now for name, was in before.items() if (now := loop.ecu.value(name)) != was}
    assert changed == {
        **dict.fromkeys(["CLRS", "SWTEV", "SWAGR", "ZKRLF"], 0),
        **{"NOLRA": 1, "DRLMIN": 150, "KFBAKL": [0] * 12, "KFVAKL": [0] * 5},
        **{"PEDOFS": -1.5, "FRKAP": 137 / 128},
    }
    assert axes in loop.ecu.calibration()
    hold(loop, 0.1, override=False)
    assert {name: loop.ecu.value(name) for name in before} == before


@pytest.mark.parametrize(("watchdog", "steps"), [("none", 2), (WATCHDOG, 1)])
def test_a_trim_that_may_stay_is_not_rounded_much_leaner(connected, watchdog, steps):
    loop = connected(xcp={"watchdog": watchdog})
    set_value(loop.ecu, "FRKAP", 72 / 128)  # a step is 1.4% of that
    hold(loop, 0.2, injection_trim_pct=2)
    assert loop.ecu.value("FRKAP") == (72 + steps) / 128


def test_rounding_to_a_coarse_label_never_passes_the_limit(connected):
    loop = connected(limits={"max_trim_pct": 2})
    own = loop.ecu.value("FRKAP")
    for trim_pct in (2, -2):
        hold(loop, 0.2, injection_trim_pct=trim_pct)
        assert loop.ecu.value("FRKAP") == own + trim_pct / 128  # 2.58 steps would round to 3


@pytest.mark.parametrize("byte_order", ["little", "big"])
def test_the_journal_is_stored_once_and_holds_every_value_to_come(
    connected, monkeypatch, byte_order
):
    sim = {"xcp": {"byte_order": byte_order}}
    loop = connected(sim=sim, xcp={"watchdog": WATCHDOG}, procedure={"fuel": "fixed"})
    synced, at_first_write = [], []
    monkeypatch.setattr("mixid.ecu.xcp.journal._sync", synced.append)

    def note(packet):
        if packet.startswith(DOWNLOADS) and not at_first_write:
            at_first_write.extend([list(synced), loop.journal.path.read_bytes()])

    loop.wire.before_command = note
    for trim_pct, pedal_pct, fixed_ms in (0, 0, None), (12, 5, 0.5), (-12, -5, 25):
        command = {"injection_trim_pct": trim_pct, "pedal_offset_pct": pedal_pct}
        assert hold(loop, 0.2, fixed_injection_ms=fixed_ms, **command).refusal is None
        assert loop.ecu.value("PEDOFS") == pedal_pct
        for place in loop.journal.load().places:
            at = place.address - CALIBRATION_AREA.address
            cells = loop.ecu.calibration()[at : at + len(place.original)]
            assert all(place.ours(place.own_bits(cells))), place.label
    assert at_first_write == [synced, loop.journal.path.read_bytes()]
    assert synced[:2] == [loop.journal.path.with_suffix(".new"), loop.journal.folder]


@pytest.mark.parametrize("watchdog", ["none", WATCHDOG])
def test_a_kill_at_any_command_is_undone_by_the_next_start(connected, watchdog):
    loop, chance = connected(xcp={"watchdog": watchdog}), random.Random(1)
    left_behind = 0
    for _ in range(20):
        commands_left = chance.randrange(50, 170)

        def count(_packet):
            nonlocal commands_left
            commands_left -= 1
            loop.wire.is_cut = commands_left < 0

        loop.wire.before_command = count
        for step in range(30):
            if not loop.wire.is_cut:
                pct = chance.uniform(-5, 5)
                hold(loop, 0.01, override=step < 16, pedal_offset_pct=pct, injection_trim_pct=pct)
        loop.wire.before_command = lambda _: None
        loop.kill_daemon()
        left_behind += loop.ecu.calibration() != loop.original
        loop.wire.is_cut = False
        restart(loop)
        assert loop.is_restored and loop.problem is None
    assert left_behind >= 5


@pytest.mark.parametrize("epk", ["OTHER", "{}1", "{}.2"])
@pytest.mark.parametrize("minimal", [False, True])
def test_other_software_is_never_written_or_restored(connected, epk, minimal):
    loop = connected(sim={"xcp": {"minimal": minimal}})
    hold(loop, 0.2)
    loop.kill_daemon()
    loop.ecu.slave.set_epk(epk.format(loop.settings.sim.xcp.epk))
    loop.ecu.slave.writes.clear()
    restart(loop)
    assert "other software" in loop.problem and "--forget" in loop.problem
    assert loop.link.is_unreleased

    loop.journal.set_aside()
    loop.run_for(1)
    assert "xcp.a2l must be" in loop.problem and not loop.link.is_unreleased
    assert not loop.ecu.slave.writes


def test_the_software_is_checked_again_before_each_run(connected):
    loop = connected()
    loop.ecu.slave.set_epk("OTHER")
    assert "other software" in hold(loop, 0.2).refusal
    assert not loop.ecu.slave.writes and loop.is_restored


@pytest.mark.parametrize("is_alive", [True, False])
@pytest.mark.parametrize(("label", "value"), [("FRKAP", 1.25), ("CLRS", 2), ("KFVAKL", 0.5)])
def test_a_value_beyond_the_runs_range_stays_and_is_a_fault(connected, is_alive, label, value):
    loop = connected(tick_s=LONG_TICK_S)
    hold(loop, 0.2, injection_trim_pct=5)
    set_value(loop.ecu, label, value)
    theirs = loop.ecu.value(label)
    if is_alive:
        with pytest.raises(LinkError, match=f"{label} holds a value that is neither"):
            hold(loop, 2.5, injection_trim_pct=5)
    else:
        restart(loop)
    loop.run_for(2)
    assert f"{label} holds" in loop.problem and loop.start() and loop.journal.exists
    assert loop.link.is_unreleased and not loop.link.is_unattended
    assert loop.ecu.value(label) == theirs
    at = LABELS[label].offset
    ours = slice(at, at + len(LABELS[label].head) + len(LABELS[label].default))
    now, original = bytearray(loop.ecu.calibration()), bytearray(loop.original)
    del now[ours], original[ours]
    assert now == original


@pytest.mark.parametrize("how", ["accepts", "sets it back"])
def test_the_fault_ends_when_a_person_has_seen_to_that_value(connected, how):
    loop = connected(tick_s=LONG_TICK_S)
    hold(loop, 0.2)
    set_value(loop.ecu, "FRKAP", 1.25)
    restart(loop)
    assert "its original (1.0078)" in loop.problem and "--forget" in loop.problem
    if how == "accepts":
        assert "Nothing was written" in forget(Journal(loop.journal.folder))
    else:
        set_value(loop.ecu, "FRKAP", 129 / 128)
    loop.run_for(3)
    assert loop.problem is None and not loop.link.is_unreleased and not loop.journal.exists
    assert loop.ecu.value("FRKAP") == (1.25 if how == "accepts" else 129 / 128)


def test_a_value_within_the_runs_range_is_restored_though_no_run_wrote_it(connected):
    loop = connected()
    hold(loop, 0.2)
    loop.kill_daemon()
    set_value(loop.ecu, "FRKAP", 0.9)
    set_value(loop.ecu, "PEDOFS", -4.99)
    restart(loop)
    assert loop.is_restored


def test_another_s_change_of_a_neighbouring_bit_or_of_one_cell_stays(connected):
    loop = connected()
    hold(loop, 0.2)
    set_value(loop.ecu, "SWKR", 0)
    cell = LABELS["KFBAKL"].offset + len(LABELS["KFBAKL"].head) + 6
    loop.ecu._memory.working[cell + 1] = 0x10
    with pytest.raises(LinkError, match="KFBAKL holds"):
        hold(loop, 0.1, override=False)
    expected = list(LABELS["KFBAKL"].default)
    expected[3] = 1.0
    assert loop.ecu.value("KFBAKL") == expected
    assert [loop.ecu.value(name) for name in ("SWKR", "SWTEV", "SWAGR")] == [0, 1, 1]


def show_writes_late(loop, delay_s):
    """As an ECU that queues writes, so that they also read back late."""
    write = loop.ecu._memory.write
    loop.ecu._memory.write = lambda *what: loop.clock.call_later(delay_s, write, *what)


@pytest.mark.parametrize("held_s", [0.06, 0.5])
def test_an_ecu_that_shows_writes_late_is_commanded_and_restored(connected, held_s):
    loop = connected()
    show_writes_late(loop, 0.1)
    for step in range(round(held_s / 0.02)):
        assert hold(loop, 0.02, injection_trim_pct=step % 7).refusal is None
    if held_s > 0.2:
        assert loop.ecu.value("SWTEV") == loop.ecu.value("SWAGR") == 0
    hold(loop, 0.5, override=False)
    assert loop.is_restored
    if held_s > 0.2:  # neither of two bits in one word has undone the other
        words = [it.data for it in loop.ecu.slave.writes if it.address == LABELS["SWTEV"].address]
        assert [(word[0] >> 2 & 1, word[1] & 1) for word in words] == [
            (0, 1),
            (0, 0),
            (1, 1),
            (1, 1),
        ]


def test_a_write_that_was_lost_although_acknowledged_is_made_again(connected):
    loop, seen = connected(), set()
    write = loop.ecu._memory.write
    loop.ecu._memory.write = lambda *what: write(*what) if what in seen else seen.add(what)
    assert hold(loop, 1.5, injection_trim_pct=5).refusal is None
    assert (loop.ecu.value("CLRS"), loop.ecu.value("FRKAP")) == (0, 135 / 128)
    hold(loop, 0.6, override=False)
    assert loop.is_restored


def test_a_write_that_is_acknowledged_but_does_not_read_back_ends_the_run(connected):
    loop = connected()
    loop.ecu._memory.write = lambda *_: None
    assert "keeps its old value" in loop.identify().abort_reason
    assert Phase.SETTLING not in loop.phases


def test_a_write_that_reads_back_but_has_no_effect_ends_the_run(connected):
    loop = connected()
    loop.bench.inject(Fault.COMMANDS_IGNORED)
    assert "did not disable lambda control" in loop.identify().abort_reason
    assert Phase.SETTLING not in loop.phases and loop.is_restored


def test_a_restoring_that_does_not_read_back_is_a_fault(new_loop):
    loop = new_loop().start_at(Phase.SETTLING)
    write, loop.ecu._memory.write = loop.ecu._memory.write, lambda *_: None
    loop.procedure.abort(loop.now_s, "Stopped.")
    assert "did not confirm the release" in loop.finish().abort_reason
    assert "does not take its original value" in loop.problem and loop.link.is_unreleased
    loop.ecu._memory.write = write
    loop.run_until(lambda: loop.procedure.phase is Phase.IDLE)
    assert loop.is_restored


@pytest.mark.parametrize("has_flags", [True, False])
def test_neither_override_nor_release_counts_before_it_is_in_force(new_loop, has_flags):
    """With flags the wait is as long as it takes. Without, it is as long as is usual."""
    flags = [key for key in INPUTS if key.endswith("_active") and not has_flags]
    delay = {"xcp": {"write_delay_ms": 350 if has_flags else 150}}
    loop = new_loop(xcp={"inputs": inputs_without(*flags)}, sim=delay)
    loop.start_at(Phase.DISABLING)
    loop.run_until(lambda: loop.procedure._history.is_on(Signal.OVERRIDE_ACTIVE))
    assert not loop.ecu.value("B_lr")
    loop.procedure.abort(loop.now_s, "Stopped.")
    loop.finish()
    assert loop.ecu.value("B_lr")


def test_a_release_counts_only_once_lambda_control_is_back(new_loop):
    loop = new_loop().start_at(Phase.SETTLING)
    loop.bench.inject(Fault.RELEASE_NOT_CONFIRMED)
    loop.procedure.abort(loop.now_s, "Stopped.")
    assert "did not confirm the release" in loop.finish().abort_reason
    assert loop.is_restored and loop.procedure.phase is Phase.FAULT
    loop.bench.clear(Fault.RELEASE_NOT_CONFIRMED)
    loop.run_until(lambda: loop.procedure.phase is Phase.IDLE, 0.2)


def test_a_hung_control_loop_restores_and_the_override_does_not_resume(connected):
    loop = connected()
    hold(loop, 0.2, injection_trim_pct=5)
    loop.stall(0.2)
    assert loop.is_restored
    assert "stalled" in hold(loop, 0.2).refusal
    assert loop.is_restored


def test_too_little_room_within_the_a2ls_limits_is_refused_before_any_write(connected):
    loop = connected()
    set_value(loop.ecu, "FRKAP", 1.4)
    assert "allows 0.5 to 1.5" in hold(loop, 0.2).refusal
    assert not loop.ecu.slave.writes and not loop.journal.path.exists()


def test_a_command_stops_at_the_a2ls_limits(connected):
    loop = connected()
    set_value(loop.ecu, "FRKAP", 1.36)
    set_value(loop.ecu, "PEDOFS", -25)
    assert hold(loop, 0.2, injection_trim_pct=12, pedal_offset_pct=-5).refusal is None
    assert (loop.ecu.value("FRKAP"), loop.ecu.value("PEDOFS")) == (1.5, -25)


def test_an_ecu_that_locks_reading_too_is_unlocked_for_its_epk(new_loop, monkeypatch):
    async def ask_hook(_hook, _resource, seed):
        return key_for(seed)

    monkeypatch.setattr("mixid.ecu.xcp.endpoint._ask_hook", ask_hook)
    loop = new_loop(xcp={"key_hook": "key.py"}, sim={"xcp": {"locked": True, "minimal": True}})
    receive = loop.ecu.receive

    def locking_uploads(packet):
        is_locked = packet[0] == UPLOAD and receive(GET_STATUS)[0][2] & 1
        return [ACCESS_LOCKED] if is_locked else receive(packet)

    loop.ecu.receive = locking_uploads
    loop.run_for(0.1)
    assert loop.problem is None


def test_an_ecu_on_its_reference_page_is_not_written(connected):
    loop = connected()
    loop.ecu._memory.switch_ecu_page(REFERENCE_PAGE)
    assert "working page" in hold(loop, 0.2).refusal
    assert not loop.ecu.slave.writes


def test_a_page_that_refuses_every_write_is_named_and_is_no_fault(new_loop):
    loop = new_loop(sim={"xcp": {"minimal": True}})
    loop.ecu._memory.xcp_page = loop.ecu._memory.ecu_page = REFERENCE_PAGE
    assert "working page" in loop.identify().abort_reason
    assert loop.procedure.phase is Phase.IDLE and loop.is_restored


def test_the_reference_page_does_not_pass_for_a_restored_one(connected):
    loop = connected()
    hold(loop, 0.2)
    loop.kill_daemon()
    loop.ecu._memory.xcp_page = REFERENCE_PAGE
    restart(loop)
    assert "switched away from calibration page 0" in loop.problem and loop.link.is_unreleased


@pytest.fixture
def break_disk(monkeypatch):
    """From the call on, each change on the disk fails with that error."""

    def begin(code):
        def fail(*_, **__):
            raise OSError(code, os.strerror(code))

        for change in ("write_bytes", "unlink", "symlink_to", "replace"):
            monkeypatch.setattr(Path, change, fail)

    return begin


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS])
def test_nothing_is_written_unless_the_journal_is_stored(connected, break_disk, code):
    loop = connected()
    break_disk(code)
    assert os.strerror(code) in hold(loop, 0.2, injection_trim_pct=5).refusal
    assert not loop.ecu.slave.writes and loop.is_restored and not loop.link.is_unreleased


@pytest.mark.parametrize("is_alive", [True, False])
def test_a_read_only_disk_does_not_block_the_restore(connected, break_disk, is_alive):
    loop = connected(tick_s=LONG_TICK_S)
    hold(loop, 0.2, injection_trim_pct=5)
    break_disk(errno.EROFS)
    if is_alive:
        assert hold(loop, 0.2, injection_trim_pct=-5).refusal is None
        assert not hold(loop, 0.5, override=False).is_restoring
    else:
        restart(loop)
    assert loop.ecu.calibration() == loop.original and loop.problem is None
    set_value(loop.ecu, "FRKAP", 1.0)  # the journal that could not be removed must not undo this
    loop.ecu.reset(keep_calibration=True)
    loop.run_for(8)
    assert (loop.ecu.value("FRKAP"), loop.problem) == (1.0, None)


def test_a_stalled_disk_holds_up_neither_a_step_nor_the_restore(connected):
    loop = connected()
    hold(loop, 0.2)
    loop.disk.is_stalled = True
    hold(loop, 0.02, injection_trim_pct=6.2)
    assert loop.ecu.value("FRKAP") == 137 / 128
    hold(loop, 0.1, override=False)
    assert loop.ecu.calibration() == loop.original
    assert not hold(loop, 0.4, override=False).is_restoring
    loop.disk.is_stalled = False
    loop.run_for(0.01)
    assert loop.is_restored


def test_nor_the_restore_after_a_cut_cable(connected):
    loop = connected()
    hold(loop, 0.2, injection_trim_pct=5)
    loop.disk.is_stalled = loop.wire.is_cut = True
    loop.run_until(lambda: "may still be" in str(loop.problem))
    loop.wire.is_cut = False
    loop.run_for(1)
    assert loop.ecu.calibration() == loop.original and not loop.link.is_unreleased


@pytest.mark.parametrize("is_aborted", [True, False])
def test_a_run_whose_journal_stalls_writes_nothing_and_ends(connected, is_aborted):
    loop = connected(tick_s=LONG_TICK_S)
    loop.disk.is_stalled = True
    if is_aborted:
        hold(loop, 0.2)
        assert not hold(loop, 0.3, override=False).is_restoring
    else:
        assert "does not answer" in hold(loop, 10.2).refusal
    loop.disk.is_stalled = False
    hold(loop, 0.1, override=False)
    assert not loop.ecu.slave.writes and loop.is_restored


def test_a_bench_that_only_listens_does_not_even_restore(connected):
    loop = connected()
    hold(loop, 0.2)
    can = loop.settings.can.model_copy(update={"listen_only": True})
    loop.settings = loop.settings.model_copy(update={"can": can})
    loop.kill_daemon()
    loop.ecu.slave.writes.clear()
    restart(loop)
    assert "run `mixid release`" in loop.problem and not loop.ecu.slave.writes


@pytest.mark.parametrize("content", [b"", b"{}\n", b"\xff\n", b'{"format": 2}\n'])
def test_a_damaged_journal_is_a_fault_and_is_kept(new_loop, content):
    loop = new_loop()
    loop.journal.path.write_bytes(content)
    restart(loop)
    assert "is damaged" in loop.problem and loop.link.is_unreleased
    assert loop.journal.path.read_bytes() == content


def test_a_journal_of_format_1_restores(new_loop):
    loop = new_loop()
    loop.journal.path.write_bytes(FORMAT_1.read_bytes())
    for label, value in {"CLRS": 0, "SWTEV": 0, "KFBAKL": 0, "FRKAP": 135 / 128}.items():
        set_value(loop.ecu, label, value)
    restart(loop)
    assert loop.is_restored


def test_a_value_that_a_journal_of_format_1_has_lost_is_not_called_restored(new_loop):
    loop = new_loop()
    loop.journal.path.write_bytes(FORMAT_1.read_bytes()[:-8])
    set_value(loop.ecu, "CLRS", 0)
    set_value(loop.ecu, "FRKAP", 135 / 128)
    restart(loop)
    assert "FRKAP holds" in loop.problem and loop.journal.exists
    assert loop.ecu.value("CLRS") == 5


def test_settings_without_xcp_do_not_hide_an_open_journal(tmp_path):
    Journal(tmp_path).path.write_bytes(FORMAT_1.read_bytes())
    with pytest.raises(InputError, match="may have left values in the ECU"):
        link_for(settings_of(), tmp_path)
