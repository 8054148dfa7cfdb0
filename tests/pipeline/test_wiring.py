"""Frames that are logged twice, identifiers with two senders, and lambdas of the wrong bank."""

import numpy as np
import pytest

from bench.benches import draw_bench
from bench.runs import run_of, settings_at
from mixid.cli import main
from mixid.ecu.signal_table import TableLines, table_format
from mixid.pipeline.readings import prepared
from mixid.pipeline.replay import replay
from mixid.pipeline.run import Run
from mixid.results.result import Origin
from mixid.sampling.recovery.copies import counted_once
from mixid.sampling.senders import contested
from mixid.sampling.series import between
from mixid.settings import Settings
from mixid.signals import Series, Signal
from mixid.simulator.script import standard_run
from tests.support.inputs import write_log
from tests.support.points import map_points
from tests.support.rig import Rig
from tests.support.runs import BASIC, batch_of, simulated, time_synchronous, without

AIR, ONE, TWO = Signal.AIR_FLOW_KG_H, Signal.LAMBDA_1, Signal.LAMBDA_2


def merged(*parts):
    time_s, value = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(time_s, kind="stable")
    return Series(time_s[order], value[order])


def echoed(signals, lags_s, names=None, during=(0, np.inf)):
    part = between(signals, *during)
    return signals | {
        name: merged(
            signals[name], *((part[name].time_s + lag, part[name].value) for lag in lags_s)
        )
        for name in names or signals
    }


def restamped(signals, stamp):
    return {
        name: Series(np.sort(stamp(time_s)), value) for name, (time_s, value) in signals.items()
    }


def jitter(most_s):
    return lambda time_s: time_s + np.random.default_rng(1).uniform(0, most_s, len(time_s))


def batches(tick_s):
    return lambda time_s: np.ceil(time_s / tick_s) * tick_s


def miswired(signals):
    return prepared(Run(signals, 33.0, True), simulated().settings).miswired


@pytest.mark.parametrize("during", [(0, np.inf), (8, 21)])
@pytest.mark.parametrize("lags_s", [[0], [5e-5], [3e-4], [1e-3], [2e-3], [0, 0], [2e-4, 5e-4]])
def test_each_reading_counts_once(lags_s, during):
    signals = simulated().signals
    found, copies = counted_once(echoed(signals, lags_s, during=during))
    assert copies.keys() == signals.keys()
    for name, (time_s, _) in signals.items():
        assert len(found[name].time_s) == pytest.approx(len(time_s), rel=0.002), name
        assert np.isin(found[name].time_s, time_s).mean() > 0.99, name


@pytest.mark.parametrize("segments", [4, 6, 8, 12])
def test_a_stepping_value_whose_last_digit_flips_has_no_copies(segments):
    steps = np.repeat(np.random.default_rng(0).choice([7.523, 8.484], 300), segments)
    index = np.arange(len(steps))
    for flips in (True, steps < 8):
        dithered = Series(index / 100, steps + 0.001 * flips * (index % 2))
        assert not counted_once({Signal.INJECTION_MS: dithered}).copies


def test_an_echo_halfway_between_later_frames_counts_once():
    own = simulated().signals[ONE]
    lag_s = 1.5 * np.median(np.diff(own.time_s))
    found = counted_once(echoed({ONE: own}, [lag_s])).signals[ONE]
    assert len(found.time_s) == pytest.approx(len(own.time_s), rel=0.01)


def test_duplicates_give_the_clean_result_and_a_note():
    run = simulated()
    found = run.results(echoed(run.signals, [1e-4], [ONE, TWO, AIR]))
    assert [each.parameters for each in found] == [each.parameters for each in run.results()]
    assert "logged twice" in str(found[0].notes)


@pytest.mark.parametrize("speed_rpm", [2000, 5000])
@pytest.mark.parametrize(
    "stamp", [np.copy, jitter(0.0019), jitter(0.008), *map(batches, (0.001, 0.004, 0.01, 0.016))]
)
@pytest.mark.parametrize("step", [1e-4, 0.02])
def test_one_sender_is_left_alone_however_it_is_stamped_or_rounded(speed_rpm, stamp, step):
    signals = (simulated() if speed_rpm == 2000 else simulated(speed_rpm=speed_rpm)).signals
    coarse = {n: Series(signals[n][0], (signals[n][1] / step).round() * step) for n in (ONE, TWO)}
    signals = restamped(signals | coarse, stamp)
    assert not counted_once(signals).copies
    assert not miswired(signals)


@pytest.mark.parametrize("period_s", [0.005, 0.00501, 0.002, 0.008, 0.01, 0.02, 0.1])
@pytest.mark.parametrize("phase_s", [0, 0.0014, 0.0025])
def test_a_second_meter_on_an_identifier_is_found(period_s, phase_s):
    signals = simulated().signals
    time_s = np.arange(signals[ONE].time_s[0] + phase_s, 33, period_s)
    noise = np.random.default_rng(2).normal(0, 0.003, len(time_s))
    other = Series(time_s, np.interp(time_s, *signals[TWO]) + noise)
    (reason,) = (found := miswired(signals | {ONE: merged(signals[ONE], other)})).values()
    assert list(found) == [1]
    assert "Two senders" in reason


@pytest.mark.parametrize("every", [1, 10])
@pytest.mark.parametrize(
    "name", [AIR, Signal.SPEED_RPM, Signal.INJECTION_MS, Signal.SEGMENT_COUNTER]
)
def test_a_second_sender_of_any_input_is_found(name, every):
    signals = simulated().signals
    time_s, value = simulated(speed_rpm=5000).signals[name]
    own_s = signals[name].time_s
    at_s = own_s[::every] + 0.3 * np.median(np.diff(own_s))
    other = Series(at_s, value[np.searchsorted(time_s[:-1], at_s)] * 0.9)
    assert contested(signals | {name: merged(signals[name], other)}, 6, 2) == [[name]]


@pytest.mark.parametrize(
    ("sources", "wrong", "words"),
    [((TWO, ONE), [1, 2], "exchanged"), ((ONE, ONE), [2], "one meter"), ((TWO, TWO), [1], "one")],
)
def test_a_lambda_of_the_other_bank_does_not_converge(sources, wrong, words):
    run = simulated()
    crossed = {name: run.signals[source] for name, source in zip((ONE, TWO), sources, strict=True)}
    for result in run.results(run.signals | crossed):
        assert result.status == ("not_converged" if result.bank in wrong else "converged")
        assert result.bank not in wrong or words in result.reason


@pytest.mark.parametrize("name", list(Signal))
def test_a_bus_that_lacks_a_signal_raises_no_alarm(name):
    signals = time_synchronous(simulated().signals, 0.007)
    marks = {key: simulated().signals[key] for key in (Signal.SEGMENT_COUNTER, Signal.BANK)}
    for whole in (simulated().signals, signals | marks):
        assert not miswired(without(between(whole, 18, 24), [name]))


@pytest.mark.parametrize("channels", [("can0", "can0"), ("can1", "can2")])
def test_check_and_replay_name_the_identifier_and_the_duplicates(tmp_path, capsys, channels):
    frames = standard_run(Settings(**BASIC), air_s=3, fuel_s=3)
    frames += [
        frame._replace(time_s=frame.time_s + 0.001, data=bytes([0x10, 0x29, 0x10, 0x29, 3]))
        for frame in frames
        if frame.can_id == 0x120
    ]
    frames.sort(key=lambda frame: frame.time_s)
    log = tmp_path / "run.log"
    write_log(log, [frame._replace(channel=name) for frame in frames for name in channels])
    for command in ("check", "replay"):
        assert main([command, str(log)]) > 0
        output = " ".join(capsys.readouterr().out.split())
        assert "Two senders share Lambda (0x120)" in output
        assert "logged twice" in output


def test_duplicate_rows_of_a_table_count_once(tmp_path):
    signals = simulated().signals
    head = table_format(list(signals)).header
    rows = bytes(TableLines(list(signals), [batch_of(signals)])).splitlines(keepends=True)
    found = []
    for times in (1, 2):
        (table := tmp_path / f"{times}.csv").write_bytes(head + b"".join(r * times for r in rows))
        found.append(replay(table, simulated().settings)[0])
    assert found[1].parameters == found[0].parameters
    assert ["logged twice" in str(each.notes) for each in found] == [False, True]


class EchoingRig(Rig):
    def receive(self):
        frames = super().receive()
        echoes = [frame._replace(time_s=frame.time_s + 2e-5) for frame in frames]
        return sorted(frames + echoes, key=lambda frame: frame.time_s)


def test_a_live_run_on_a_bus_with_an_echo_converges():
    rig = EchoingRig(Settings(**BASIC))
    rig.run_for(2.5)
    rig.start()
    for result in rig.finish():
        assert result.status == "converged", result.reason
        assert "logged twice" in str(result.notes)


class TwoMetersRig(Rig):
    def receive(self):
        frames = super().receive()
        others = [
            frame._replace(time_s=frame.time_s + 2e-4, data=bytes([0x10, 0x29, 0x10, 0x29, 3]))
            for frame in frames
            if frame.can_id == 0x120
        ]
        return sorted(frames + others, key=lambda frame: frame.time_s)


def test_a_live_run_does_not_start_with_two_meters_on_an_identifier():
    rig = TwoMetersRig(Settings(**BASIC))
    rig.run_for(1)
    assert "Two senders share Lambda (0x120)" in rig.control.start(Origin("can0", "r"), rig.now_s)
    assert not rig.sent


@pytest.mark.parametrize(
    ("seed", "point", "sim"),
    [(20240, (1500, 20), {}), (20100, (3000, 60), {"noise": 0.15})],
    ids=["unequal runners", "a quiet speed"],
)
def test_a_sound_bench_is_not_called_miswired(seed, point, sim):
    place = map_points().index(point)
    settings = settings_at(point, 100 * seed + place, {"sim": draw_bench(seed) | sim})
    assert prepared(run_of(settings), settings)[3] == {}
