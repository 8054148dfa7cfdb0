"""MDF files as INCA and CAN loggers save them."""

import io
import re
import struct

import asammdf
import numpy as np
import pytest

from mixid.pipeline.readings import prepared
from mixid.pipeline.run import Run
from mixid.sampling.crank import Pace, pacing_of
from mixid.settings import Settings
from mixid.signals import Series, Signal
from mixid_drivers.errors import InputError
from mixid_drivers.logs.mdf_unfinalised import waive_unsafe_repairs
from tests.support.inputs import (
    assert_same_readings,
    bench_traffic,
    read,
    write_with_python_can,
)
from tests.support.parts import shared
from tests.support.rasters import (
    channel,
    grid,
    groups_of,
    held,
    in_rasters,
    mapped,
    replayed_as_mdf,
    write_mdf,
)
from tests.support.runs import assert_within_error_bars, between, shifted, simulated, without

FOUR = {"cylinders": 4, "banks": 1, "speed_rpm": 2300}


@pytest.mark.parametrize(
    ("version", "engine"),
    [
        ("4.10", FOUR),
        ("3.30", {}),
        ("3.30", {"cylinders": 3, "banks": 1, "speed_rpm": 4000, "load_pct": 40}),
        ("4.10", {"cylinders": 8, "speed_rpm": 1700, "load_pct": 60}),
    ],
)
def test_a_segment_raster_with_no_counter_is_as_good_as_the_bus(tmp_path, version, engine):
    run = simulated(**engine)
    results = replayed_as_mdf(tmp_path, run, version)
    run.assert_found(results)
    for found, on_bus in zip(results, run.results(), strict=True):
        for name in ("t_d", "c"):
            ours, theirs = getattr(found.parameters, name), getattr(on_bus.parameters, name)
            assert abs(ours.value - theirs.value) < theirs.std
            assert ours.std < 1.3 * theirs.std


def test_the_timestamps_tell_a_segment_raster_from_a_task_of_the_same_period():
    signals, calm = simulated().signals, simulated(air_s=4, fuel_s=4, noise=0).signals
    speed = signals[Signal.SPEED_RPM]
    assert pacing_of(speed.time_s, speed) == (Pace.CRANK, 6)
    assert pacing_of(grid(signals, 0.01), speed).pace is Pace.CLOCK
    assert pacing_of(grid(calm, 0.01), calm[Signal.SPEED_RPM]).pace is Pace.EITHER


def test_precise_timestamps_show_the_crank_although_the_speed_is_coarse():
    even_s = np.arange(0, 20, 0.015)
    speed = Series(even_s, np.full(len(even_s), 2000.0))
    assert pacing_of(even_s + 0.001 * np.sin(even_s), speed) == (Pace.CRANK, 4)
    sleeping_s = even_s + np.cumsum(np.random.default_rng(0).normal(0, 0.0002, len(even_s)))
    assert pacing_of(sleeping_s, speed).pace is not Pace.CRANK


def test_a_raster_that_contradicts_the_cylinders_is_rejected():
    run = simulated(**FOUR)
    (result,) = run.results(in_rasters(run.signals), engine={"cylinders": 6, "banks": 1})
    assert "cylinders = 4" in result.reason


def test_a_segment_counter_needs_no_injection_counter():
    run = simulated()
    signals = without(run.signals, [Signal.INJECTION_COUNTER])
    found, paired = run.results(signals)[0].parameters, run.results()[0].parameters
    assert found.c.value == pytest.approx(paired.c.value, abs=1e-6)
    # Far from its mark, an injection time may be meant for either, and the fit must find which.
    for lag_s in (0.006, -0.004):
        far = signals | shifted({Signal.INJECTION_MS: signals[Signal.INJECTION_MS]}, lag_s)
        for result in run.results(far):
            assert_within_error_bars(result, run.truth[result.bank])
            assert result.status == "converged" or "injection_counter" in result.reason


def banks_told(settings, signals):
    return prepared(Run(signals, 35.0, True), settings).run.signals.get(Signal.BANK)


@pytest.mark.parametrize("start_s", [0.0, 0.015])
def test_the_bank_is_told_from_lambda_across_lost_records_and_a_gap(start_s):
    run = simulated()
    signals = between(in_rasters(run.signals, Signal.BANK), start_s)
    time_s = signals[Signal.BANK].time_s
    kept = (np.arange(len(time_s)) % 97 != 0) & ~((time_s > 26) & (time_s < 26.105))
    for name in (Signal.SPEED_RPM, Signal.INJECTION_MS, Signal.BANK):
        signals[name] = Series(*(column[kept] for column in signals[name]))
    truth = signals.pop(Signal.BANK)
    np.testing.assert_array_equal(banks_told(run.settings, signals), truth)


def v8_banks_told(order, segments_per_bit, has_own_injections=False):
    """From a V8 whose lambda is its injection times, delayed and lagged."""
    rng = np.random.default_rng(0)
    mark_s, lambda_s = 0.01 + np.arange(len(order)) * 15 / 2300, np.arange(0, 19.5, 0.005)
    fuel_ms = np.repeat(rng.choice([4.7, 5.3], 300), segments_per_bit)[: len(order)]
    signals = {
        Signal.SPEED_RPM: Series(mark_s, np.full(len(order), 2300.0)),
        Signal.INJECTION_MS: Series(mark_s, fuel_ms),
    }
    sensors = {Signal.LAMBDA_1: Signal.INJECTION_MS, Signal.LAMBDA_2: Signal.INJECTION_2_MS}
    for bank, (sensor, injection) in enumerate(sensors.items(), 1):
        own = Series(mark_s[order == bank], fuel_ms[order == bank])
        burnt = 5 / held(own, lambda_s - 0.04).value
        lagged = np.convolve(burnt - 1, 0.15 * 0.85 ** np.arange(60))[: len(burnt)]
        signals[sensor] = Series(lambda_s, 1 + lagged + rng.normal(0, 0.003, len(burnt)))
        if has_own_injections:
            signals[injection] = held(own, mark_s)
    return banks_told(Settings.model_validate({"engine": {"cylinders": 8}}), signals)


@pytest.mark.parametrize("has_own_injections", [False, True])
def test_the_uneven_order_of_a_cross_plane_v8_is_found(has_own_injections):
    order = np.resize([1.0, 2, 1, 1, 2, 1, 2, 2], 3000)
    np.testing.assert_array_equal(v8_banks_told(order, 11, has_own_injections).value, order)


def test_steps_that_all_come_at_one_bank_do_not_show_the_order():
    assert v8_banks_told(np.resize([1.0, 2], 3000), 12) is None


def test_an_unknown_bank_is_within_the_error_bars(monkeypatch):
    monkeypatch.setattr("mixid.sampling.recovery.readings.with_banks", lambda signals, _: signals)
    run = simulated()
    for result in run.results(in_rasters(run.signals)):
        assert any("lambda does not show it" in note for note in result.notes)
        for name in ("t_d", "c"):
            parameter = getattr(result.parameters, name)
            assert abs(parameter.value - run.truth[result.bank][name]) < 3 * parameter.std


def two_raster_file(folder, version, named=True):
    run = simulated(**FOUR)
    signals = between(in_rasters(run.signals), 0, 8)
    groups = {
        f"{1000 * period_s:g} ms time": [
            channel(name, held(signals[name], grid(signals, period_s)))
            for name in (Signal.SPEED_RPM, Signal.INJECTION_MS, Signal.AIR_FLOW_KG_H)
        ]
        for period_s in (0.1, 0.01)
    } | groups_of(signals)
    if not named:
        groups = {f"group {index}": each for index, each in enumerate(groups.values())}
    return run.settings, write_mdf(folder / "run", groups, version)


def period_ms(found, key):
    return round(1000 * np.median(np.diff(found[key][:, 0])))


@pytest.mark.parametrize(("version", "named"), [("3.30", False), ("4.10", True)])
def test_a_signal_in_several_rasters_is_read_from_the_best(tmp_path, version, named):
    settings, path = two_raster_file(tmp_path, version, named)
    found, notes = read(path, mapped(settings))
    assert [period_ms(found, key) for key in ("speed", "injection_time", "air_flow")] == [13, 13, 2]
    assert any("te_w is in 3 rasters, and is read from raster 3" in note for note in notes)


@pytest.mark.parametrize("version", ["3.30", "4.10"])
@pytest.mark.parametrize(
    ("raster", "expected_ms"), [(1, 100), ("10ms", 10), ("100 MS time", 100), ("segment", 13)]
)
def test_the_mapping_can_name_a_raster(tmp_path, version, raster, expected_ms):
    settings, path = two_raster_file(tmp_path, version)
    found, _ = read(path, mapped(settings, speed={"signal": "nmot_w", "raster": raster}))
    assert period_ms(found, "speed") == expected_ms


def test_a_wrong_raster_or_an_unnamed_device_is_refused_with_the_choices(tmp_path):
    settings, path = two_raster_file(tmp_path, "4.10")
    with pytest.raises(InputError, match=r"not in raster 5 ms, but in 1 \(100 ms time, every 100"):
        read(path, mapped(settings, speed={"signal": "nmot_w", "raster": "5 ms"}))
    path = write_mdf(tmp_path / "v6", groups_of(between(in_rasters(simulated().signals), 0, 2)))
    with pytest.raises(InputError, match=r"several devices; write .*LA4:1.* or .*LA4:2"):
        read(path, mapped(Settings(), lambda_1="Lambda"))


def frames_and_signals(folder, labels):
    """The built-in bus's frames beside decoded signals, which differ from them."""
    path = write_with_python_can(folder / "frames.mf4", bench_traffic())
    since_s, first_s = np.arange(0, 1, 0.004), read(path)[0]["air_flow"][0, 0]
    values = {Signal.SPEED_RPM: 3000, Signal.AIR_FLOW_KG_H: 80, Signal.INJECTION_MS: 5}
    with asammdf.MDF(path, process_bus_logging=False) as mdf:
        for name, label in labels.items():
            series = Series(first_s + since_s, values.get(name, 1) + since_s / 10)
            mdf.append([channel(name, series, label)])
        return mdf.save(folder / "both")


def test_frames_and_a_name_like_theirs_hide_no_signals(tmp_path):
    labels = dict.fromkeys((Signal.SPEED_RPM, Signal.AIR_FLOW_KG_H, Signal.INJECTION_MS))
    path = frames_and_signals(tmp_path, labels | {Signal.LAMBDA_1: "CAN_Lambda"})
    found, _ = read(path, mapped(simulated(**FOUR).settings, lambda_1="CAN_Lambda"))
    assert found["speed"][0, 1] == 3000 and len(found["lambda_1"]) == 250
    assert "segment_counter" not in found
    assert read(path)[0]["speed"][0, 1] == 2000  # with no mapping, the frames


def test_some_inputs_can_be_frames_and_others_signals(tmp_path):
    path = frames_and_signals(tmp_path, {Signal.AIR_FLOW_KG_H: "mshfm_w"})
    mapping = {"extends_default": True, "air_flow": "mshfm_w"}
    found, notes = read(path, Settings.model_validate({"mapping": mapping}))
    assert not notes
    np.testing.assert_allclose(found.pop("air_flow")[:, 1], 80 + np.arange(250) * 0.0004)
    assert_same_readings(found, without(read(tmp_path / "frames.mf4")[0], ["air_flow"]))


@pytest.mark.parametrize("compression", [0, 2])
def test_an_unfinalised_file_is_read_and_left_as_it_is(tmp_path, capfd, compression):
    run = simulated(**FOUR)
    closed = write_mdf(tmp_path / "a", groups_of(between(in_rasters(run.signals), 0, 2)))
    with asammdf.MDF(closed) as mdf:
        path = mdf.save(tmp_path / "b", compression=compression)
    content = bytearray(path.read_bytes())
    content[:8], content[60] = b"UnFinMF ", 0x05  # the counts and the last block's length are stale
    for block in re.finditer(b"##CG", content):
        links = int.from_bytes(content[block.start() + 16 : block.start() + 24], "little")
        struct.pack_into("<Q", content, block.start() + 32 + 8 * links, 0)
    if not compression:
        struct.pack_into("<Q", content, content.rindex(b"##DT") + 8, 24)
    path.write_bytes(content)
    found, notes = read(path, mapped(run.settings))
    assert_same_readings(found, read(closed, mapped(run.settings))[0])
    assert path.read_bytes() == content and capfd.readouterr() == ("", "") and not notes


def test_a_chain_of_data_lists_is_not_left_to_asammdf():
    def block(kind, *links):
        return struct.pack(f"<4s4xQQ{len(links)}Q", kind, 0, len(links), *links).ljust(64, b"\0")

    blocks = block(b"##HD", 128) + block(b"##DG", 0, 0, 192, 0) + block(b"##DL", 256, 320)
    file = io.BytesIO(b"UnFinMF ".ljust(60) + struct.pack("<I", 0x15) + blocks)
    assert waive_unsafe_repairs(file) and file.getvalue()[60] == 0x01


def test_a_can_loggers_unfinalised_file_gives_all_its_frames(capfd):
    path = shared("real/canedge_unfinalised.mf4")
    before = path.read_bytes()
    with pytest.raises(InputError, match="only 1815 frames"):
        read(path)
    assert path.read_bytes() == before and capfd.readouterr() == ("", "")


def test_what_asammdf_prints_does_not_reach_standard_output(tmp_path, monkeypatch, capfd):
    settings, path = two_raster_file(tmp_path, "4.10")
    for method in ("_read", "get"):
        quiet = getattr(asammdf.blocks.mdf_v4.MDF4, method)

        def loud(*args, quiet=quiet, **keywords):
            print("Traceback")
            return quiet(*args, **keywords)

        monkeypatch.setattr(asammdf.blocks.mdf_v4.MDF4, method, loud)
    assert "speed" in read(path, mapped(settings))[0]
    assert capfd.readouterr().out == ""
