"""`mixid release` in a new process: what it sends, what it imports, and when it starts afresh."""

import contextlib
import os
import shutil
import subprocess
import sys

import pytest

from mixid.cli import main
from mixid.ecu.dbc.lookup import DEFAULT_DBC
from mixid.ecu.dbc.release import kept_release, prepare_release
from mixid.settings import load_settings
from mixid.simulator.frames import Request, unpack_command
from tests.support.adapters import SlcanDevice
from tests.support.broker import wait_for

SLOW_IMPORTS = {"numba", "asammdf", "pandas", "scipy", "paho"}
SETTINGS_IMPORTS = {"pydantic", "numpy", "cantools"}
RELEASE_AND_LIST_IMPORTS = (
    "import sys; from mixid.cli import main; status = main(sys.argv[1:]);"
    "print(status, *{name.partition('.')[0] for name in sys.modules})"
)


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr("mixid.ecu.dbc.release.cache_root", lambda: tmp_path / "cache")
    return tmp_path / "cache"


def settings_file(tmp_path, *lines):
    shutil.copy(DEFAULT_DBC, tmp_path / "own.dbc")
    path = tmp_path / "mixid.toml"
    path.write_text(
        "\n".join(['mapping.dbc = ["own.dbc"]', "mapping.extends_default = true", *lines])
    )
    return str(path)


def test_a_new_process_imports_only_what_it_needs(tmp_path):
    with SlcanDevice(tmp_path) as device:
        config = tmp_path / "mixid.toml"
        config.write_text(
            f'[can]\ninterface = "slcan"\nchannel = "{device.path}"\nbitrate = 500000'
        )
        command = [sys.executable, "-c", RELEASE_AND_LIST_IMPORTS, "release", "--config", config]
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        imports = []
        for _ in ("with nothing prepared", "as prepared"):
            output = subprocess.check_output(command, env=environment, text=True)
            status, *modules = output.splitlines()[-1].split()
            assert status == "0"
            imports.append(set(modules))
        wait_for(lambda: len(device.heard) == 6, "the frames")
    assert not imports[0] & SLOW_IMPORTS
    assert "can" in imports[1] and not imports[1] & (SLOW_IMPORTS | SETTINGS_IMPORTS)
    assert [unpack_command(f.data) for f in device.heard] == [(Request(), n) for n in (1, 2, 3)] * 2


def test_nor_does_the_adapter_for_socketcan_import_more():
    program = "import sys, mixid_drivers.can.adapters.local; print('numpy' in sys.modules)"
    hidden = "import sys; sys.modules['asammdf'] = None; "
    assert subprocess.check_output([sys.executable, "-c", hidden + program]).strip() == b"False"


@pytest.mark.parametrize("changed", ["mixid.toml", "own.dbc"])
def test_a_prepared_release_is_void_once_a_file_changes(tmp_path, cache, changed):
    config = settings_file(tmp_path)
    prepared = prepare_release(config, load_settings(config), [])
    kept, is_current = kept_release(config)
    assert is_current and kept[:5] == prepared[:5]
    assert kept_release(None) == (None, False)
    with (tmp_path / changed).open("a") as file:
        file.write("\n")
    assert kept_release(config) == (kept, False)


@pytest.mark.parametrize("damaged", ["mixid.toml", "own.dbc"])
def test_it_still_serves_once_a_file_no_longer_loads(tmp_path, cache, capsys, damaged):
    with SlcanDevice(tmp_path) as device:
        config = settings_file(
            tmp_path, f'can = {{interface = "slcan", channel = "{device.path}"}}'
        )
        prepare_release(config, load_settings(config), [tmp_path])
        (tmp_path / damaged).write_text("[typo")
        assert main(["release", "--config", config]) == 0
        wait_for(lambda: len(device.heard) == 3, "the frames")
    assert damaged in capsys.readouterr().err


def test_with_nothing_prepared_such_a_file_is_an_error(tmp_path, cache, capsys):
    assert main(["release", "--config", settings_file(tmp_path, "[typo")]) == 2
    assert "not valid TOML" in capsys.readouterr().err


@pytest.mark.parametrize("content", ["", '[{"a"', "[{}, []]", "7", "\0"])
def test_a_damaged_cache_is_ignored(tmp_path, cache, content):
    config = settings_file(tmp_path, 'can.interface = "virtual"')
    prepare_release(config, load_settings(config), [])
    next(cache.rglob("*.json")).write_text(content)
    assert main(["release", "--config", config]) == 0
    assert kept_release(config)[1]


def test_it_needs_no_cache_and_no_other_channel(tmp_path, cache):
    cache.touch()
    with SlcanDevice(tmp_path) as device:
        lines = 'interface = "slcan"', f'channel = "{device.path}"', 'extra_channels = ["absent"]'
        assert main(["release", "--config", settings_file(tmp_path, "[can]", *lines)]) == 0
        wait_for(lambda: len(device.heard) == 3, "the frames")


def test_a_bench_that_only_listens_gets_nothing(tmp_path, cache, capsys):
    config = settings_file(tmp_path, "can.listen_only = true", 'can.interface = "nonesuch"')
    assert [main(["release", "--config", config]) for _ in range(2)] == [0, 0]
    assert capsys.readouterr().out.count("Nothing sent") == 2


def test_the_daemon_prepares_it_before_it_starts(tmp_path, cache, monkeypatch):
    config = settings_file(tmp_path)
    monkeypatch.setattr("mixid.daemon.service.Daemon", lambda *_, **__: sys.exit())
    with contextlib.suppress(SystemExit):
        main(["run", "--config", config])
    assert len(kept_release(config)[0].repeats) == 3
