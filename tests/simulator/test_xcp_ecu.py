"""The virtual ECU behind the XCP slave: what its labels do and show, and its A2L."""

import shutil
import struct
import subprocess
import sysconfig

import numpy as np
import pytest

from mixid.settings import Settings
from mixid.simulator import frames
from mixid.simulator.bench import VirtualBench
from mixid.simulator.faults import Fault
from mixid.simulator.xcp.a2l import a2l_text, write_a2l
from mixid.simulator.xcp.labels import CHARACTERISTICS, EVENTS, FUNCTION_FLAGS
from mixid.simulator.xcp.mapping import COMMAND, INPUTS
from mixid_drivers.can.frame import Frame
from mixid_drivers.errors import InputError
from tests.simulator.xcp import Master, settings_of
from tests.support.faults import set_value
from tests.support.parts import program


def functions_off(master):
    return {name for name in FUNCTION_FLAGS if not master.bench.value(name)}


def test_no_default_overwrites_another():
    bench = Master().bench
    for label in CHARACTERISTICS:
        expected = list(label.default) if label.axes else label.default[0]
        assert bench.value(label.name) == pytest.approx(expected), label.name


@pytest.mark.parametrize(
    ("values", "off"),
    [
        ({"CLRS": 0}, {"B_lr"}),
        ({"NOLRA": 1}, {"B_lra"}),
        ({"SWTEV": 0}, {"B_te"}),
        ({"SWAGR": 0}, {"B_agr"}),
        ({"KFBAKL": 0, "KFVAKL": 0}, {"B_uk"}),
        ({"KFBAKL": 0}, set()),
        ({"DRLMIN": 150}, {"B_nsp"}),
        ({"ZKRLF": 0}, {"B_rlf"}),
    ],
)
def test_each_function_has_its_switch(values, off):
    master = Master()
    for name, value in values.items():
        set_value(master.bench, name, value)
    master.run(0.05)
    assert functions_off(master) == off


def test_a_map_has_its_axes_in_its_record():
    master = Master()
    master.point_at("KFBAKL")
    record = struct.unpack("<9BxH", master.do(0xF5, "B", 12))
    assert record == (4, 3, 20, 50, 100, 150, 48, 104, 184, 2.5 * 4096)


def test_trim_and_fixed_injection_time_move_the_fuel():
    master = Master()
    master.disable_all()
    master.run(3)
    before_ms, before = master.bench.value("te_w"), master.bench.value("lamsoni_w")
    master.write("FRKAP", "B", 137)
    master.run(3)
    assert master.bench.value("te_w") / before_ms == pytest.approx(137 / 129)
    assert before / master.bench.value("lamsoni_w") == pytest.approx(137 / 129, abs=0.002)
    master.write("FRKAP", "B", 129)
    master.write("TEFIX", "H", 7500)
    master.write("CWTEFIX", "B", 1)
    master.run(0.05)
    assert (master.read("te_w", "H"), master.read("ti_w", "H")) == (7500, 8269)


def test_a_pedal_actuator_on_can_adds_to_pedofs():
    master = Master(settings_of(sim={"model": "basic", "ecu_timeout_s": 1}))
    before = master.bench.value("mshfm_w")
    master.write("PEDOFS", "h", 100)
    data = frames.pack_command(frames.Request(True, pedal_offset_pct=0.5), 0)
    master.bench.bench.receive(Frame(0, frames.COMMAND_ID, data))
    master.run(0.9)
    assert master.bench.value("mshfm_w") / before == pytest.approx(1.06, abs=0.001)
    master.run(0.9)
    assert master.bench.value("mshfm_w") / before == pytest.approx(1.04, abs=0.001)


def test_a_sensor_is_fresh_at_any_event_and_measuring_changes_no_frame():
    settings = settings_of(sim={"noise": 1, "meter_period_s": 0.001, "meter_filter_s": 0})
    master = Master(settings)
    master.measure(("1ms", ["mshfm_w", "lamsoni_w", "ps_w"]))
    packets, can_frames = master.bench.advance(0.5)
    for values in zip(*(struct.unpack("<5x3H", packet) for _, packet in packets), strict=True):
        assert np.count_nonzero(np.diff(values)) > 450
    assert can_frames == VirtualBench(settings).advance(0.5)


def test_a_delayed_write_reads_back_before_it_acts():
    master = Master(settings_of(write_delay_ms=100))
    master.write("PEDOFS", "h", 100)
    master.run(0.099)
    assert (master.read("PEDOFS", "h"), master.bench.is_overridden) == (100, False)
    master.run(0.002)
    assert master.bench.is_overridden


def test_the_watchdog_needs_a_counter_that_changes():
    master = Master(settings_of(watchdog=True))
    master.disable_all()
    assert not master.bench.is_overridden
    for count in range(1, 5):
        master.write("WDCTR", "H", count)
        master.run(0.09)
        assert functions_off(master) == set(FUNCTION_FLAGS)
    master.write("WDCTR", "H", 4)
    master.run(0.02)
    assert (functions_off(master), master.bench.is_overridden) == (set(), False)
    assert master.read("CLRS", "B") == 0


@pytest.mark.parametrize(
    ("fault", "stopped"),
    [
        (Fault.SEGMENT_STALE, 0),
        (Fault.INJECTION_STALE, 0),
        (Fault.HFM_STALE, 1),
        (Fault.LAMBDA_STALE, 2),
        (Fault.STATUS_STALE, 3),
    ],
)
def test_a_stale_signal_is_an_event_that_stops(fault, stopped):
    master = Master()
    master.measure(*((event.name, ["ub"]) for event in EVENTS))
    master.bench.bench.inject(fault)
    assert {packet[0] for _, packet in master.run(0.1)} == set(range(5)) - {stopped}


@pytest.mark.parametrize(
    ("fault", "still_on"),
    [
        (Fault.PURGE_ON, {"B_te"}),
        (Fault.COMMANDS_IGNORED, set(FUNCTION_FLAGS)),
        (Fault.OVERRIDE_NOT_CONFIRMED, set(FUNCTION_FLAGS)),
    ],
)
def test_faults_show_in_the_flags(fault, still_on):
    master = Master()
    master.disable_all()
    master.bench.bench.inject(fault)
    master.run(0.1)
    assert set(FUNCTION_FLAGS) - functions_off(master) == still_on


def test_an_unconfirmed_release_leaves_the_flags_off():
    master = Master()
    master.bench.bench.inject(Fault.RELEASE_NOT_CONFIRMED)
    for value in 0, 5:
        master.write("CLRS", "B", value)
        master.run(0.1)
        assert functions_off(master) == {"B_lr"}
    assert not master.bench.is_overridden


def test_an_invalid_lambda_clears_its_banks_flag():
    master = Master()
    master.bench.bench.inject(Fault.LAMBDA_INVALID, bank=2)
    assert master.read("B_sbbvk", "B") == 0b01


def test_a_planned_mishap_counts_from_the_first_write():
    master = Master(settings_of(sim={"speed_jump_pct": 10, "mishap_after_s": 0.5}))
    master.run(1)
    master.write("CLRS", "B", 0)
    master.run(0.45)
    assert master.bench.value("nmot_w") == pytest.approx(2000, abs=5)
    master.run(0.1)
    assert master.bench.value("nmot_w") == pytest.approx(2200, abs=10)


@pytest.mark.parametrize("transport", ["udp", "can"])
def test_the_a2l_is_valid_and_has_the_labels_of_the_mapping(tmp_path, transport):
    text = a2l_text(settings_of(transport))
    (tmp_path / "ecu.a2l").write_text(text)
    a2ltool = shutil.which("a2ltool", path=sysconfig.get_path("scripts")) or program("a2ltool")
    arguments = [a2ltool, tmp_path / "ecu.a2l", "--check", "--strict"]
    done = subprocess.run(arguments, capture_output=True, text=True, check=True)
    assert "No problems found" in done.stdout
    assert all(f"MEASUREMENT {it['label']} " in text for it in INPUTS.values())
    assert all(f"CHARACTERISTIC {name} " in text for name in COMMAND["disable"])


def test_the_a2l_replaces_only_its_own_unedited_file(tmp_path):
    path = tmp_path / "ecu.a2l"

    def write(epk):
        write_a2l(Settings.model_validate({"xcp": {"a2l": path}, "sim": {"xcp": {"epk": epk}}}))

    write("ONE")
    write("TWO")
    assert 'EPK "TWO"' in path.read_text()
    for foreign in path.read_bytes().replace(b"FRKAP", b"MINE"), b"ASAP2_VERSION 1 61 \xb0", b"":
        path.write_bytes(foreign)
        with pytest.raises(InputError, match="not replaced"):
            write("TWO")
        assert path.read_bytes() == foreign
