"""The commands with all withheld that Windows lacks. None of this has run on Windows itself."""

import gzip
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from mixid.cli import main
from mixid.pipeline.profiles.file import read_profile
from mixid.results.folders import state_folder
from mixid.settings import load_settings
from mixid_drivers.store import Outcome, Store
from mixid_drivers.user_folders import cache_root, state_root
from tests.support.adapters import SlcanDevice
from tests.support.broker import Listener, Mosquitto, wait_for
from tests.support.cell import DaemonThread, patient_with_stalls, write_settings
from tests.support.inputs import bench_traffic, write_with_python_can
from tests.support.parts import ROOT
from tests.support.profiles import run_on
from tests.support.results import converged, saved
from tests.support.windows import laptop, use_its_folders

RECORDING = ROOT / "tests/data/four_cylinders.log.gz"
BEYOND_CP1252 = "λ ü 回 🚗"


@pytest.fixture(scope="module")
def mixid(tmp_path_factory):
    """It shares the kernels that are compiled already."""
    folder = tmp_path_factory.mktemp("Local")
    with laptop(LOCALAPPDATA=str(folder), NUMBA_CACHE_DIR=str(cache_root())) as run:
        yield run


@pytest.mark.parametrize("command", ["run", "sim", "demo"])
def test_what_needs_linux_says_so(mixid, command):
    status, output, errors = mixid(command)
    assert (status, output) == (2, "")
    assert re.fullmatch(f"mixid: `mixid {command}` needs Linux; .*\n", errors)


def test_a_daemon_elsewhere_is_commanded(mixid, tmp_path):
    with patient_with_stalls(), Mosquitto(tmp_path) as broker, Listener(broker.port) as listener:
        config = write_settings(tmp_path, broker.port)
        with DaemonThread(load_settings(config)):
            listener.wait_state("idle")
            status, output, _ = mixid("status", "--json", "--config", config)
            assert (status, json.loads(output)["state"]) == (0, "idle")
            status, output, _ = mixid("abort", "--config", config)
            assert status == 0 and "nothing to abort" in output
            for command in (["identify"], ["prove"], ["campaign", "--points", "2000@50"]):
                status, _, errors = mixid(*command, "--config", config)
                assert status == 1 and errors.startswith("mixid: refused: ")  # there is no engine
        assert "accepts the login" in mixid("check", "--listen", 0.1, "--config", config).output


def test_stored_results_come_unchanged_through_a_code_page(mixid, tmp_path):
    config = tmp_path / "cell.toml"
    config.write_text('storage.folder = "Prüfstand #1 100%"', encoding="utf-8")
    payload = converged(2000, 50, source=BEYOND_CP1252).model_dump_json()
    store = Store(state_folder(load_settings(config)))
    store.close_run("run", [Outcome("run-1", "result", payload)])
    store.close()
    status, output, _ = mixid("results", "--config", config)
    assert (status, json.loads(output)) == (0, json.loads(payload))
    assert output.isascii() and "\r" not in output
    assert mixid("results", "--config", config, reader_gone=True) == (141, "", "")


def test_spawned_workers_replay_what_a_wildcard_names(mixid, tmp_path, capsys):
    (folder := tmp_path / "[day 1]").mkdir()
    logs = [str(shutil.copy(RECORDING, folder / f"{n} {BEYOND_CP1252}.gz")) for n in (1, 2)]
    config = tmp_path / "cell.toml"
    config.write_text('engine = { cylinders = 4, banks = 1 }\nestimator.model = "basic"')
    status, output, errors = mixid("replay", folder / "*.gz", "--json", "--config", config)
    assert (status, errors) == (0, "")
    results = [json.loads(line) for line in output.splitlines()]
    assert [result["source"] for result in results] == logs
    main(["replay", logs[0], "--json", "--config", str(config)])
    assert results[0] == json.loads(capsys.readouterr().out)

    page = folder / "report.html"
    status, output, _ = mixid("replay", logs[0], "--config", config, "--report", page)
    assert status == 0 and "lambda ü \\u56DE" in output and "±" in output
    assert BEYOND_CP1252 in page.read_text("utf-8")


def test_a_profile_is_learnt_from_what_a_wildcard_names(mixid, tmp_path):
    for number in (1, 2):
        saved(tmp_path / f"{number}.json", [*run_on(number), *run_on(number + 2)])
    assert mixid("learn", tmp_path / "?.json", "-o", tmp_path / "a.profile").status == 0
    assert read_profile(tmp_path / "a.profile").results == 4 * len(run_on(1))


@pytest.mark.parametrize(("command", "name"), [("export", "a.csv"), ("report", "a.html")])
def test_files_are_as_on_linux_and_one_that_is_open_is_kept(mixid, tmp_path, command, name):
    paths = [str(saved(tmp_path / f"{rpm}.json", [converged(rpm, 50)])) for rpm in (2000, 3000)]
    ours, theirs = tmp_path / f"linux-{name}", tmp_path / name
    theirs.write_text("old")
    status, _, errors = mixid(command, tmp_path / "*.json", "-o", theirs, held_open=theirs)
    assert (status, theirs.read_text()) == (2, "old") and "close it there" in errors
    assert mixid(command, tmp_path / "*.json", "-o", theirs).status == 0
    assert main([command, *paths, "-o", str(ours)]) == 0
    assert theirs.read_bytes() == ours.read_bytes()
    status, _, errors = mixid(command, tmp_path / "*.jsn", "-o", theirs)
    assert status == 2 and "no file matches" in errors


@pytest.mark.parametrize("suffix", ["blf", "mf4"])
def test_an_unpacked_copy_is_closed_before_it_is_deleted(mixid, tmp_path, suffix):
    plain = write_with_python_can(tmp_path / f"a.{suffix}", bench_traffic())
    (packed := tmp_path / "a.gz").write_bytes(gzip.compress(plain.read_bytes()))
    _, output, errors = mixid("check", packed)
    assert re.search("ok +speed", output) and not errors


def test_a_release_goes_through_an_adapter_that_windows_has(mixid, tmp_path):
    status, _, errors = mixid("release")
    assert status == 2 and "SocketCAN exists only on Linux" in errors
    with SlcanDevice(tmp_path) as device:
        config = tmp_path / "cell.toml"
        config.write_text(
            f'[can]\ninterface = "slcan"\nchannel = "{device.path}"\nbitrate = 500000\n'
            "options.sleep_after_open = 0"
        )
        assert mixid("release", "--config", config).status == 0
        wait_for(lambda: len(device.heard) == 3, "the frames")


def test_caches_and_state_are_in_the_local_application_data(monkeypatch, tmp_path):
    with monkeypatch.context() as patch:
        patch.setattr("os.environ", {"LOCALAPPDATA": str(tmp_path)})
        patch.setattr(sys, "platform", "win32")
        use_its_folders(patch.setattr)
        found = cache_root(), state_root()
    assert found == (tmp_path / "mixid/Cache", tmp_path / "mixid/state")


def test_on_linux_they_are_in_the_home_and_a_user_may_have_none(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("os.environ", {"HOME": "/h"})
        at_home = cache_root(), state_root()
        patch.setattr("os.environ", {})
        patch.setattr("pwd.getpwuid", {}.__getitem__)
        with_none = cache_root(), state_root()
    assert at_home == (Path("/h/.cache/mixid"), Path("/h/.local/state/mixid"))
    assert with_none == (Path("~/.cache/mixid"), Path("~/.local/state/mixid"))


def test_no_two_files_differ_only_in_case():
    """A clone on Windows would hold only one of them."""
    listing = subprocess.run(["git", "ls-files"], cwd=ROOT, capture_output=True, text=True)
    if not (names := listing.stdout.lower().splitlines()):
        pytest.skip("this is no clone")
    assert len(set(names)) == len(names)
