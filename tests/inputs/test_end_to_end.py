"""Simulated traffic, in other layouts and formats, through `mixid replay`."""

import json
import shutil

import cantools
import numpy as np
import pytest

from mixid.cli import main
from mixid.ecu.dbc.codec import BusCodec
from mixid.settings.load import load_settings
from mixid.simulator.bench import VirtualBench
from mixid.simulator.script import standard_run
from mixid_drivers.can.frame import Frame
from tests.support.inputs import DBC_HEAD, settings_from, write_log, write_with_python_can
from tests.support.parts import ROOT, shared

EXAMPLES = ROOT / "docs/examples"
ENGINE = settings_from(
    '[engine]\ncylinders = 4\nbanks = 1\n[sim]\nmodel = "basic"\nseed = 3\nmanifold_pressure = true'
)

# Only the signals that the example maps, where rusEFI sends them.
RUSEFI_ECU = """BO_ 513 BASE1: 8 Ecu
 SG_ RPM : 0|16@1+ (1,0) [0|0] "RPM" Ecu
BO_ 515 BASE3: 8 Ecu
 SG_ MAP : 0|16@1+ (0.03333333,0) [0|0] "kPa" Ecu
 SG_ CoolantTemp : 16|8@1+ (1,-40) [-40|200] "deg C" Ecu
BO_ 516 BASE4: 8 Ecu
 SG_ BattVolt : 48|16@1+ (0.001,0) [0|25] "mV" Ecu
BO_ 517 BASE5: 8 Ecu
 SG_ EstMAF : 16|16@1+ (0.01,0) [0|0] "kg/h" Ecu
 SG_ InjPW : 32|16@1+ (0.003333333,0) [0|0] "ms" Ecu
"""
RUSEFI_METER = """BO_ 400 WidebandStandardData: 8 Ecu
 SG_ Valid : 8|8@1+ (1,0) [0|1] "" Ecu
 SG_ Lambda : 16|16@1+ (0.0001,0) [0.5|2] "lambda" Ecu
"""


@pytest.fixture(scope="module")
def traffic():
    return standard_run(ENGINE, start_s=1.0)


@pytest.fixture(scope="module")
def signals(traffic):
    return BusCodec(ENGINE).decode(traffic).series


def newest(series, times_s):
    return series.value[series.time_s.searchsorted(times_s, "right") - 1]


def replay(capsys, *arguments):
    status = main(["replay", "--json", *map(str, arguments)])
    return status, [json.loads(line) for line in capsys.readouterr().out.splitlines()]


def assert_near_truth(result):
    truth = VirtualBench(ENGINE).truth(1)
    found = {name: parameter["value"] for name, parameter in result["parameters"].items()}
    assert result["status"] == "converged", result["reason"]
    assert found["tau_s"] == pytest.approx(truth["tau_s"], rel=0.07)
    assert found["t_d"] == pytest.approx(truth["t_d"], abs=0.006)
    assert found["alpha"] == pytest.approx(truth["alpha"], abs=0.05)
    assert found["c"] == pytest.approx(truth["c"], abs=0.08)


def replay_as_rusefi(tmp_path, capsys, signals, period_ms):
    config = shutil.copy(EXAMPLES / "rusefi.toml", tmp_path)
    (tmp_path / "rusEFI_CAN_verbose.dbc").write_text(DBC_HEAD + RUSEFI_ECU)
    (tmp_path / "rusefi_wideband-can.dbc").write_text(DBC_HEAD + RUSEFI_METER)
    database = cantools.database.load_string(DBC_HEAD + RUSEFI_ECU + RUSEFI_METER)
    frames = []
    for index, message in enumerate(database.messages):
        times_s = np.round(np.arange(1.1, 35.9, period_ms / 1000) + index * 0.0003, 6)
        if message.name == "WidebandStandardData":
            times_s = signals["lambda_1"].time_s[:: period_ms // 5]
        now = {key: newest(series, times_s) for key, series in signals.items()}
        columns = {
            "RPM": now["speed"],
            "MAP": now["manifold_pressure"],
            "CoolantTemp": now["coolant_temperature"],
            "BattVolt": np.full(len(times_s), 13.0),
            "EstMAF": now["air_flow"],
            "InjPW": now["injection_time"] + 0.86,  # the example's curve at 13 V
            "Valid": np.ones(len(times_s)),
            "Lambda": now["lambda_1"],
        }
        for row, time_s in enumerate(times_s.tolist()):
            data = message.encode({s.name: float(columns[s.name][row]) for s in message.signals})
            frames.append(Frame(time_s, message.frame_id, data, channel="can0"))
    log = write_log(tmp_path / "log", sorted(frames))

    return replay(capsys, "--config", config, log)


def test_the_rusefi_example_on_a_time_synchronous_bus(tmp_path, capsys, signals):
    status, (result,) = replay_as_rusefi(tmp_path, capsys, signals, period_ms=5)
    assert_near_truth(result)
    assert status == 0 and result["load_pct"] > 0


def test_on_a_slower_bus_the_error_bars_still_hold_the_truth(tmp_path, capsys, signals):
    _, (result,) = replay_as_rusefi(tmp_path, capsys, signals, period_ms=10)
    truth = VirtualBench(ENGINE).truth(1)
    for name in ("tau_s", "t_d", "alpha", "c"):
        parameter = result["parameters"][name]
        assert parameter["value"] == pytest.approx(truth[name], abs=3 * parameter["std"])


def test_a_table_of_the_same_run(tmp_path, capsys, signals):
    times_s = signals["lambda_1"].time_s[20:]
    keys = ("speed", "air_flow", "lambda_1", "injection_time", "load", "coolant_temperature")
    columns = [times_s, *(newest(signals[key], times_s) for key in keys)]
    header = "TimeStamp;nmot;mshfm_w;lamsoni_w;te_w;rl_w;tmot\nsec.ms;rpm;kg/h;-;ms;;°C"
    rows = (";".join(f"{v:.6f}".replace(".", ",") for v in row) for row in np.transpose(columns))
    (path := tmp_path / "run.csv").write_text("\n".join([header, *rows, ""]), encoding="latin-1")
    # With no segment frames, the full model leaves the fuel's timing too open to converge.
    example = (EXAMPLES / "me7.toml").read_text("utf-8")
    (config := tmp_path / "me7.toml").write_text(f'{example}\n[estimator]\nmodel = "basic"\n')
    _, (result,) = replay(capsys, "--config", config, path)
    assert_near_truth(result)


def test_the_same_traffic_gives_the_same_result_in_every_format(tmp_path, capsys, traffic):
    frames = [frame for frame in traffic if frame.can_id not in (0x80, 0x111)]
    dated = [frame._replace(time_s=round(frame.time_s + 1.79e9, 6)) for frame in frames]
    paths = [write_log(tmp_path / "a.log", dated), write_with_python_can(tmp_path / "a.mf4", dated)]
    paths += [write_with_python_can(tmp_path / f"a.{s}", frames) for s in ("asc", "trc", "blf")]
    (first,), *others = (replay(capsys, path)[1] for path in paths)
    assert_near_truth(first)
    for (result,) in others:
        assert (result["parameters"], result["checks"]) == (first["parameters"], first["checks"])


def test_the_megasquirt_example_reads_the_real_dbc(tmp_path):
    shutil.copy(shared("real/dbc/Megasquirt_CAN.dbc"), tmp_path)
    codec = BusCodec(load_settings(shutil.copy(EXAMPLES / "megasquirt.toml", tmp_path)))
    sent = {1520: "0000138800000BB8", 1522: "000001F400000794", 1523: "0000000000930000"}
    sent[1528] = "00000000000009C4"
    series = codec.decode([Frame(1, key, bytes.fromhex(data)) for key, data in sent.items()]).series
    assert {key: each.value[0] for key, each in series.items()} == pytest.approx(
        {"speed": 3000, "injection_time": 4.1, "air_flow": 90, "lambda_1": 1}
        | {"manifold_pressure": 50, "coolant_temperature": 90}
    )


def test_the_real_road_log_is_refused_as_unsteady(capsys):
    status, results = replay(capsys, "--config", EXAMPLES / "me7.toml", shared("real/me7_road.csv"))
    assert status == 1 and results
    assert all(r["status"] == "rejected" and "steady" in r["reason"] for r in results)
