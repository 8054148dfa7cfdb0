"""`mixid apply` and the ramps that it shares with a proof, in virtual time."""

import asyncio
import re

import numpy as np
import pytest

from mixid.cli import main
from mixid.ecu.xcp import journal_format, loan, ramp
from mixid.ecu.xcp.journal import Journal, JournalError
from mixid.ecu.xcp.originals import LabelMemory
from mixid.model.changeover import PULSE, Changeover
from mixid.settings.calibration import CalibrationSettings
from mixid.simulator.xcp.dcm import dcm_text
from mixid.simulator.xcp.memory import REFERENCE_PAGE
from mixid_drivers.errors import InputError
from tests.support.table_bench import CHANGES, TableBench, scaled
from tests.support.xcp_cell import WRITES

NEW = CHANGES["x-tau"]
HEAD = "KONSERVIERUNG_FORMAT 2.0\n"


def value(label, number):
    return f"FESTWERT {label}\n  WERT {number}\nEND\n"


@pytest.fixture
def new_bench(tmp_path):
    benches = []

    def make(strategy="x-tau", **options):
        benches.append(TableBench(tmp_path, strategy, **options))
        return benches[-1]

    yield make
    for bench in benches:
        bench.clock.close()


def unramped(bench):
    return bench.settings.model_copy(update={"calibration": CalibrationSettings()})


def writes_of(bench):
    writes = []
    bench.wire.before_command = lambda packet: packet[0] in WRITES and writes.append(packet)
    return writes


def in_phase(bench, phase):
    """A condition on the ECU's tables while NEW is written."""
    x, tau = np.array(bench.ecu.value("WW_X")), bench.ecu.value("WW_TAU")
    return {
        "shutting": lambda: max(bench.ecu.value("WW_X")) < 0.7 * x.max(),
        "changing": lambda: bench.ecu.value("WW_TAU") != tau,
        "opening": lambda: bench.ecu.value("WW_TAU") != tau and any(bench.ecu.value("WW_X")),
    }[phase]


@pytest.mark.parametrize("strategy", CHANGES)
def test_the_ramps_keep_the_fuel_pulse_small(new_bench, strategy):
    bench = new_bench(strategy, runs=True, sim={"noise": 0})
    # Lambda control and purge would add moves of their own.
    bench.apply(HEAD + value("CLRS", 0) + value("SWTEV", 0), unramped(bench))
    assert "fuel pulse" in bench.said[0]
    bench.original = bench.ecu.calibration()
    text, wanted = bench.dcm(CHANGES[strategy]), scaled(bench.calibration, CHANGES[strategy])
    allowed = bench.largest_pulse(lambda: bench.run_for(2)) + PULSE
    assert bench.largest_pulse(lambda: bench.apply(text)) < allowed < 0.05
    for label, table in bench.calibration.tables.items():
        assert table.values == pytest.approx(wanted.tables[label].values)
    assert bench.largest_pulse(bench.undo) < allowed
    assert bench.is_restored
    assert bench.largest_pulse(lambda: bench.apply(text, unramped(bench))) > 5 * PULSE


def test_a_slow_link_takes_longer_and_not_larger_steps(new_bench):
    bench = new_bench()
    bench.wire.task_s, bench.wire.max_packet_size, seen = 0.02, 8, []
    bench.wire.before_command = lambda _: seen.append(bench.ecu._memory.working[at])
    at = bench.tables.spans[1].address - bench.ecu._software.area.address
    bench.apply(bench.dcm(NEW))
    assert min(seen) == 0
    assert abs(np.diff(seen)).max() < 0.1 * seen[0]


def test_no_other_table_changes_while_a_gate_is_open(new_bench):
    bench, states = new_bench(), []
    bench.wire.before_command = lambda _: states.append(
        (any(bench.ecu.value("WW_X")), bench.ecu.value("WW_TAU"))
    )
    old = bench.ecu.value("WW_TAU")
    bench.apply(bench.dcm(NEW))
    new = bench.ecu.value("WW_TAU")
    between = [is_open for is_open, tau in states if tau not in (old, new)]
    assert len(between) > 1
    assert not any(between)


def test_the_gates_open_only_after_the_stores_have_come_to_rest(new_bench):
    bench = new_bench()
    old, opening = bench.ecu.value("WW_TAU")[0], in_phase(bench, "opening")
    applying = bench.applying(bench.dcm(NEW))
    task = bench.start(applying, lambda: bench.ecu.value("WW_TAU")[0] > 1.95 * old)
    changed_s, rest_s = bench.clock.time(), bench.journal.load().pace.rest_s
    while not opening():
        bench.clock.advance(0.02)
    assert bench.clock.time() - changed_s >= rest_s > 0.3
    bench.kill(task)


def test_a_step_that_may_still_be_on_its_way_is_waited_for(new_bench):
    bench = new_bench()
    bench.apply(bench.dcm({"WW_X": 0.9}))
    originals, new = bench.journal.last_kept(), bench.ecu.calibration()
    master, late_s = bench.endpoint.new_master(bench.wire), originals.pace.gates_s + 0.5
    bench.clock.run_until_complete(master.connect())
    master.writes_land_by_s = bench.clock.time() + late_s + 0.1
    bench.clock.call_later(late_s, bench.ecu._memory.working.__setitem__, slice(None), new)
    bench.clock.run_until_complete(ramp.put_back(master, originals))
    bench.clock.advance(1)
    assert bench.is_restored


def test_gates_alone_go_straight_and_only_cells_that_differ_are_written(new_bench):
    bench = new_bench()
    factors = np.ones_like(bench.calibration.tables["WW_X"].values)
    factors[2, 3] = 1.2
    text, writes = bench.dcm({"WW_X": factors}), writes_of(bench)
    bench.apply(text)
    assert len({packet[:8] for packet in writes}) == 1
    assert [packet[8:] for packet in writes] == sorted(packet[8:] for packet in writes)
    assert "WW_X (1 cell)" in bench.said[0]
    writes.clear()
    bench.apply(text)
    assert not writes
    assert "already holds" in bench.said[-1]


@pytest.mark.parametrize("phase", ["shutting", "changing", "opening"])
@pytest.mark.parametrize("how", ["interrupt", "kill"])
def test_an_apply_that_is_cut_short_is_undone(new_bench, phase, how):
    bench = new_bench()
    task = bench.start(bench.applying(bench.dcm(NEW)), in_phase(bench, phase))
    if how == "kill":
        bench.kill(task)
        assert bench.journal.exists
        bench.release()
    else:
        task.cancel()
        with pytest.raises(asyncio.CancelledError):
            bench.clock.run_until_complete(task)
    assert bench.is_restored
    assert bench.journal.last_kept() is None


def test_a_dead_link_leaves_the_journal_and_says_so(new_bench):
    bench = new_bench()
    task = bench.start(bench.applying(bench.dcm(NEW)), in_phase(bench, "changing"))
    bench.wire.is_cut = True
    with pytest.raises(InputError, match=r"half written; run `mixid release`"):
        bench.clock.run_until_complete(task)
    bench.wire.is_cut = False
    with pytest.raises(InputError, match=r"nothing was written.*mixid release"):
        bench.apply(bench.dcm(NEW))
    bench.release()
    assert bench.is_restored


def test_lost_and_late_packets_do_no_harm(new_bench):
    bench = new_bench()
    text, wanted = bench.dcm(NEW), scaled(bench.calibration, NEW)
    bench.wire.lost_share, bench.wire.straggling_share = 0.02, 0.2
    bench.apply(text)
    bench.clock.advance(1)
    assert (bench.calibration.tables["WW_X"].values == wanted.tables["WW_X"].values).all()
    bench.undo()
    bench.clock.advance(1)
    assert bench.wire.straggled
    assert bench.is_restored


def test_a_table_that_the_ecu_does_not_take_undoes_the_others(new_bench):
    bench = new_bench()
    write, tau = bench.ecu._memory.write, bench.tables.tables["WW_TAU"].described
    bench.ecu._memory.write = lambda *what: (
        any(each in range(tau.address, tau.address + 88) for each in what if isinstance(each, int))
        or write(*what)
    )
    with pytest.raises(InputError, match=r"WW_TAU does not take.*old values again"):
        bench.apply(bench.dcm(NEW))
    assert bench.is_restored


def test_undo_goes_back_apply_by_apply_and_finishes_by_the_journal(new_bench):
    bench = new_bench()
    bench.apply(bench.dcm({"WW_X": 0.9}))
    between = bench.ecu.calibration()
    bench.apply(bench.dcm(NEW))
    bench.kill(bench.start(bench.undoing(), in_phase(bench, "changing")))
    bench.release()
    assert bench.ecu.calibration() == between
    bench.undo()
    assert bench.is_restored
    with pytest.raises(InputError, match="left to undo"):
        bench.undo()


def test_undo_refuses_other_software_and_somebody_elses_cells(new_bench):
    bench = new_bench()
    bench.apply(bench.dcm({"WW_X": 0.9}))
    writes, at = writes_of(bench), bench.tables.tables["WW_TAU"].described.address
    bench.ecu._memory.working[at - bench.ecu._software.area.address] += 1
    with pytest.raises(InputError, match="somebody has changed WW_TAU"):
        bench.undo()
    bench.ecu.reset()
    flashed = new_bench(sim={"xcp": {"epk": "OTHER"}})
    with pytest.raises(InputError, match="other software"):
        flashed.undo()
    bench.undo()
    assert "already has the values from before" in bench.said[-1]
    assert not writes


@pytest.mark.parametrize(
    ("alter", "words"),
    [
        (lambda text: "* EPK: OTHER_2.0\n" + text, "for other software"),
        (lambda text: text[: text.rindex("END")], "line"),
        (
            lambda text: re.sub(r"(WW_TAU.*?WERT +)\S+", r"\g<1>99", text, count=1, flags=re.S),
            "limits",
        ),
        (
            lambda text: re.sub(r"(WW_LAG.*?ST/X +)\S+", r"\g<1>200", text, count=1, flags=re.S),
            "X axis",
        ),
        (lambda _: HEAD + value("WW_X", 0.3), "single value"),
        (lambda _: HEAD + value("CLRS", 0), "has none of"),
    ],
)
def test_a_flawed_dataset_is_refused_before_the_first_write(new_bench, alter, words):
    bench = new_bench()
    text, writes = alter(bench.dcm(NEW)), writes_of(bench)
    with pytest.raises(InputError, match=words):
        bench.apply(text)
    assert not writes
    assert bench.is_restored


def test_nothing_is_written_if_unstable_unsaved_or_to_another_ecu(new_bench, monkeypatch):
    def refused(bench, words, factors=NEW):
        writes = writes_of(bench)
        with pytest.raises(InputError, match=f"nothing was written.*{words}"):
            bench.apply(bench.dcm(factors))
        assert not writes

    refused(new_bench(), "unstable", {"WW_X": 2.0, "WW_TAU": 0.1})
    bench = new_bench()
    bench.ecu._memory.switch_ecu_page(REFERENCE_PAGE)
    refused(bench, "working page")
    bench.a2l = new_bench(sim={"xcp": {"epk": "OTHER"}}).a2l
    refused(bench, "other software")

    def full(*_):
        raise JournalError("the disk is full")

    monkeypatch.setattr(Journal, "store", full)
    refused(new_bench(), "disk is full")


def test_a_way_through_an_unstable_mix_is_refused(new_bench):
    """A gate that cannot be shut leaves the old share in force with the new time constant."""
    old = new_bench().calibration
    x, tau = old.tables["WW_X"], old.tables["WW_TAU"]
    old = old.holding({"WW_X": 0 * x.values + 0.8, "WW_TAU": 0 * tau.values + 0.5})
    new = old.holding({"WW_X": 0 * x.values + 0.3, "WW_TAU": 0 * tau.values + 0.02})
    assert Changeover(old, new).flaw is None

    class Open(Changeover):
        def shut(self, calibration):
            return calibration.holding({"WW_X": old.tables["WW_X"].values})

    assert "unstable on the way" in Open(old, new).flaw


def test_with_a_calibration_other_labels_are_skipped_and_without_one_written(new_bench):
    bench = new_bench()
    text = f'* EPK: "{bench.a2l.epk.text}"\n' + dcm_text(bench.settings) + value("DRLMIN", 30)
    bench.apply(text)
    assert bench.said[0] == "Skipped, as not in [calibration.labels]: DRLMIN."
    assert bench.is_restored
    with pytest.raises(InputError, match="NONESUCH"):
        bench.apply(text + value("NONESUCH", 1), unramped(bench))
    bench.apply(text + value("CLRS", 0) + value("NOLRA", 1), unramped(bench))
    assert [bench.ecu.value(it) for it in ("DRLMIN", "CLRS", "NOLRA")] == [30, 0, 1]
    bench.undo()
    assert bench.is_restored


def test_a_journal_with_tables_has_a_format_of_its_own(new_bench):
    bench = new_bench()
    bench.apply(bench.dcm({"WW_X": 0.9}))
    content = journal_format.encode(originals := bench.journal.last_kept())
    assert content.startswith(b'{"format": 3')
    assert journal_format.decode(content) == originals
    assert journal_format.decode(content.replace(b'"format": 3', b'"format": 2')) is None


@pytest.mark.parametrize(
    ("mask", "kind", "start", "end", "half"),
    [
        ("ffff", "i", "fff6", "0002", "fffc"),
        ("0ff0", "u", "0010", "0040", "0030"),
        ("ffffffff", "f", "3f800000", "40400000", "40000000"),
    ],
)
def test_a_step_keeps_to_the_type_and_the_bits_of_a_cell(mask, kind, start, end, half):
    mask, start, end, half = map(bytes.fromhex, (mask, start, end, half))
    place = LabelMemory("L", 0, 0, mask, start, kind=kind, byte_order="big")
    assert place.between(start, end, 0.5) == half


def test_the_ecu_is_not_borrowed_from_a_daemon_that_keeps_it(tmp_path, monkeypatch):
    daemon, wanted = Journal(tmp_path), []
    assert daemon.claim()
    monkeypatch.setattr("time.sleep", lambda _: wanted.append(loan.is_wanted(tmp_path)))
    monkeypatch.setattr(loan, "PATIENCE_S", 0.05)
    with pytest.raises(InputError, match="is using the ECU"), loan.borrowed(Journal(tmp_path)):
        pass
    daemon.leave()
    assert all(wanted)
    with loan.borrowed(Journal(tmp_path)):
        assert not daemon.claim()
        assert not loan.is_wanted(tmp_path)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [([], "or else --undo"), (["a.dcm", "--undo"], "or else"), (["--undo"], "over XCP")],
)
def test_the_command_needs_one_task_and_xcp(tmp_path, capsys, arguments, words):
    (config := tmp_path / "bench.toml").touch()
    assert main(["apply", *arguments, "--config", str(config)]) == 2
    assert words in capsys.readouterr().err
