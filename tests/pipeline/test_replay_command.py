"""`mixid replay` on recordings of a separately written engine model, and on a measured one."""

import gzip
import json
import os
import pty
import subprocess
import sys

import pytest

import mixid
from mixid.cli import main
from tests.support.parts import ROOT, shared
from tests.support.recordings import RECORDINGS, recording
from tests.support.runs import assert_close_to

DATA = ROOT / "tests" / "data"
SOUND = str(DATA / "v6_2000_50.log.gz")
CAUSES = {"purge_stays_on": "purge", "frozen_sensor": "frozen", "no_excitation": "no excitation"}
IMPRECISE = (
    *("v6_1500_20", "v6_3000_70", "v6_4000_30", "v6_5000_50"),
    *("misfires", "slow_bus", "no_command_frames"),
)
"""With swings of ±6%, one run often cannot tell the parameters from an unknown
lead, exhaust and meter. The basic model, which knows these, converges."""


def replayed(capsys, *args):
    status = main(["replay", "--json", *map(str, args)])
    lines = capsys.readouterr().out.splitlines()
    return status, [mixid.Result.model_validate_json(line) for line in lines]


def command(*args):
    return [sys.executable, "-m", "mixid", "replay", *map(str, args)]


def test_every_shared_recording_is_listed():
    assert set(json.loads(shared("recordings/truth.json").read_text())) == set(RECORDINGS)


@pytest.mark.parametrize("name", RECORDINGS)
def test_the_basic_model_gives_a_recording_its_status_and_values(capsys, tmp_path, name):
    """These recordings are of an engine that obeys that model."""
    path, truth = recording(name)
    (config := tmp_path / "basic.toml").write_text('[estimator]\nmodel = "basic"')
    status, results = replayed(capsys, path, "--config", config)
    assert status == (truth["status"] != "converged")
    assert [str(result.bank) for result in results] == list(truth["banks"])
    for result in results:
        assert result.status == truth["status"]
        assert result.speed_rpm == pytest.approx(truth["banks"]["1"]["speed_rpm"], abs=2)
        if name in CAUSES:
            assert CAUSES[name] in result.reason
        else:
            assert_close_to(result, truth["banks"][str(result.bank)])
            assert (result.film_structure == "cylinder") == (name == "film_per_cylinder")


@pytest.mark.parametrize("name", RECORDINGS)
def test_by_default_a_recording_is_right_or_lacks_only_precision(capsys, name):
    path, truth = recording(name)
    status, results = replayed(capsys, path)
    assert status == any(result.status != "converged" for result in results)
    assert [str(result.bank) for result in results] == list(truth["banks"])
    for result in results:
        true = truth["banks"][str(result.bank)]
        if name in CAUSES:
            assert result.status == truth["status"]
            assert CAUSES[name] in result.reason
        elif name in IMPRECISE:
            assert result.status == "converged" or "too short or weak" in result.reason
            assert abs(result.parameters.t_d.value - true["t_d"]) < 0.006
            for key in ("tau_s", "alpha", "c"):
                found = getattr(result.parameters, key)
                assert abs(found.value - true[key]) < 3 * found.std
        else:
            assert_close_to(result, true)


@pytest.mark.parametrize("model", ["basic", "full"])
def test_measured_fuel_steps(capsys, tmp_path, model):
    config = tmp_path / "lab.toml"
    config.write_text(
        '[engine]\ncylinders = 4\nbanks = 1\n[sensor]\ntime_constant_s = "estimate"\n'
        f'[estimator]\nmodel = "{model}"'
    )
    status, (result,) = replayed(
        capsys, shared("real/fuel_steps_2000rpm.log.gz"), "--config", config
    )
    assert (status, result.status) == (1, "not_converged")
    assert 0.06 < result.parameters.t_d.value < 0.08  # lambda first moves after about 70 ms
    if model == "full":
        assert result.checks.mean_abs_error_pct < 0.2
        assert {name for name, found in result.parameters if found.determined} <= {"t_d"}
    assert result.checks.mean_abs_error_pct < 0.3
    assert not result.parameters.tau_s.determined
    assert "air path" in result.reason
    assert any("could not check" in note for note in result.notes)


def test_json_has_the_contracts_fields(capsys):
    main(["replay", "--json", SOUND])
    result = json.loads(capsys.readouterr().out.splitlines()[0], parse_constant=pytest.fail)
    assert (result["schema"], result["source"], result["reason"]) == (1, SOUND, None)
    assert (result["method"], result["load_pct"]) == ("adaptive-ekf", 50)
    assert result["sample_time_s"] == pytest.approx(0.02, rel=1e-3)
    assert list(result["parameters"]) == ["tau_s", "t_d", "alpha", "beta", "a", "b", "c"]
    for parameter in result["parameters"].values():
        assert list(parameter) == ["value", "std", "unit", "determined"]
    assert abs(result["checks"]["mean_error_pct"]) < result["checks"]["mean_abs_error_pct"] < 0.5


def test_several_logs_in_parallel_equal_the_library_call_and_a_bad_one_stops_nothing(tmp_path):
    plain = tmp_path / "plain.log"
    plain.write_bytes(gzip.decompress((DATA / "four_cylinders.log.gz").read_bytes()))
    done = subprocess.run(
        command("--json", SOUND, tmp_path / "gone", plain), capture_output=True, text=True
    )
    expected = [result.model_dump_json() for log in (SOUND, plain) for result in mixid.replay(log)]
    assert done.stdout.splitlines() == expected
    assert done.returncode == 2
    assert done.stderr.count("\n") == 1


def test_the_table_is_readable_and_a_terminal_gets_a_bar():
    ours, theirs = pty.openpty()
    with subprocess.Popen(
        command(SOUND), stdout=subprocess.PIPE, stderr=theirs, text=True
    ) as child:
        table = child.stdout.read()
    os.set_blocking(ours, False)
    assert b"replaying" in os.read(ours, 65536)
    os.close(ours), os.close(theirs)
    assert "2000 rpm, 50% load" in table
    assert table.count("converged") == 2
    bars = {row[:24].strip(): row.count("±") for row in table.splitlines()}
    for title in ("tau_s (ms)", "t_d (ms)", "alpha", "beta", "a", "b", "c"):
        assert bars[title] == 2, title
    assert sum(bars.values()) >= 2 * (7 + 10)  # a bench that is not ideal has more effects
    assert max(map(len, table.splitlines()[1:])) <= 100


@pytest.mark.parametrize(
    ("log", "settings", "flags", "cause"),
    [
        (None, "", [], "No such file"),
        ("", "", [], "empty"),
        ("(1.000000) can0 7FF#00\n", "", [], "7FF"),
        ("", "[engine]\ncylinder = 4", [], "did you mean engine.cylinders"),
        ("", "", ["--method", "guess"], "adaptive-ekf"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(capsys, tmp_path, log, settings, flags, cause):
    (tmp_path / "s.toml").write_text(settings)
    if log is not None:
        (tmp_path / "a.log").write_text(log)
    assert (
        main(["replay", str(tmp_path / "a.log"), "--config", str(tmp_path / "s.toml"), *flags]) == 2
    )
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert cause in err
