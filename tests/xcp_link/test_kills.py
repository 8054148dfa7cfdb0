"""Real processes are killed while they override the virtual slave, which outlives them."""

import os
import random
import shutil
import signal
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

from mixid.cli import main
from mixid.ecu.dbc.release import prepare_release
from mixid.ecu.link import LinkError
from mixid.settings import load_settings
from mixid.signals import Approved, Command
from tests.support.broker import wait_for
from tests.support.cell import DaemonThread, outcomes, start_override
from tests.support.faults import set_value
from tests.support.namespaces import with_read_only
from tests.support.xcp_cell import (
    EXCITATION,
    STAGES,
    WRITES,
    WatchedSlave,
    XcpCell,
    free_udp_port,
    open_link,
)

KILLS = 20


@pytest.fixture
def left_overridden(tmp_path):
    """A cell whose ECU holds the values of a killed run, and is not being served."""
    cell = XcpCell(tmp_path)
    with cell.serving():
        cell.kill_in(EXCITATION)
    assert cell.ecu.is_overridden
    return cell


@pytest.mark.parametrize(("transport", "minimal"), [("udp", False), ("tcp", True)])
def test_kills_at_random_moments_leave_the_memory_as_it_was(tmp_path, transport, minimal):
    cell = XcpCell(tmp_path, xcp={"transport": transport}, sim={"xcp": {"minimal": minimal}})
    chance, left_changed = random.Random(transport), Counter()
    with cell.serving():
        for kill in range(KILLS // 2):
            stage = STAGES[kill % 3]
            delay_s = chance.uniform(0, 0.004) if kill >= 6 else 0.0
            cell.kill_in(stage, chance.randint(2, 7), delay_s)
            left_changed[stage] += cell.ecu.calibration() != cell.original
            if kill % 4:
                with open_link(cell.settings):  # as at the daemon's next start
                    assert cell.is_restored
            else:
                done = cell.release()
                assert (done.returncode, done.stderr) == (0, "")
            assert cell.is_restored, kill
    assert all(left_changed[stage] for stage in STAGES)


def test_a_restore_loads_neither_settings_nor_a2l(left_overridden, monkeypatch):
    cell, config = left_overridden, str(left_overridden.config)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(cell.config.parent / "cache"))
    prepare_release(config, cell.settings, [cell.folder])
    code = (
        "import sys; from mixid.cli import main; assert main(sys.argv[1:]) == 0;"
        "assert not {'pydantic', 'numpy'} & sys.modules.keys()"
    )
    with cell.serving():
        cell.settings.xcp.a2l.unlink()
        subprocess.run([sys.executable, "-c", code, "release", "--config", config], check=True)
    assert cell.is_restored


def garble_the_journal(cell):
    content = cell.journal.read_bytes()
    assert b'"81"' in content
    cell.journal.write_bytes(content.replace(b'"81"', b'"18"', 1))


def rename_broken_settings(cell):
    cell.edit("[xcp]", "[xcp")
    cell.config = cell.config.rename(cell.config.with_name("other.toml"))


def use_other_settings(cell):
    cell.config = cell.config_with()
    cell.edit("/state", "/elsewhere")


MISHAPS = {
    "typo": lambda cell: cell.edit("watchdog", "wachtdog"),
    "no settings": lambda cell: cell.config.unlink(),
    "edited label": lambda cell: cell.edit("FRKAP", "KRKTE"),
    "other folder": lambda cell: cell.edit("/state", "/elsewhere"),
    "other bench": lambda cell: cell.edit("cell1", "cell2"),
    "other transport": lambda cell: cell.edit("[xcp]", '[xcp]\ntransport = "tcp"'),
    "garbled line": garble_the_journal,
    "broken and renamed": rename_broken_settings,
    "another file and folder": use_other_settings,
}


@pytest.mark.parametrize("mishap", MISHAPS)
def test_release_restores_whatever_became_of_the_settings(left_overridden, capsys, mishap):
    cell = left_overridden
    MISHAPS[mishap](cell)
    with cell.serving():
        assert main(["release", "--config", str(cell.config)]) == 0
    assert cell.is_restored and "The ECU is restored" in capsys.readouterr().out


def test_a_daemon_restores_what_a_run_left_in_another_folder(left_overridden):
    cell = left_overridden
    cell.edit("/state", "/elsewhere")
    with cell.serving(), open_link(load_settings(cell.config), str(cell.config)):
        assert cell.is_restored


def test_an_ecu_that_has_moved_is_restored_by_release_and_not_by_the_daemon(left_overridden):
    cell = left_overridden
    cell.edit(f"port = {cell.settings.xcp.port}", f"port = {free_udp_port()}")
    cell.settings = load_settings(cell.config)
    with cell.serving():
        with pytest.raises(LinkError, match="that run was on udp"), open_link(cell.settings):
            pass
        assert main(["release", "--config", str(cell.config)]) == 0
    assert cell.is_restored


def test_release_leaves_the_run_of_another_bench_alone(tmp_path, broker, listener, capsys):
    cell = XcpCell(tmp_path, broker.port)
    (broken := tmp_path / "other.toml").write_text("[typo")
    with cell.serving(), cell.daemon_process():
        start_override(listener)
        assert main(["release", "--config", str(broken)]) == 2
        assert cell.ecu.is_overridden and "restored" not in capsys.readouterr().out


def test_release_restores_from_a_journal_of_format_1(tmp_path):
    cell = XcpCell(tmp_path)
    cell.folder.mkdir(parents=True)
    shutil.copy(Path(__file__).with_name("originals_format_1.jsonl"), cell.journal)
    set_value(cell.ecu, "FRKAP", 135 / 128)
    with cell.serving():
        assert main(["release", "--config", str(cell.config)]) == 0
    assert cell.is_restored


def test_a_journal_has_the_way_to_an_ecu_on_can(tmp_path):
    cell = XcpCell(tmp_path, can={"interface": "virtual"}, xcp={"transport": "can"})
    with cell.serving():
        with open_link(cell.settings, str(cell.config)) as link:
            link.apply(Approved(Command(override=True)))
            wait_for(lambda: cell.ecu.is_overridden, "the override")
            in_a_run = cell.journal.read_bytes()
        cell.journal.write_bytes(in_a_run)
        set_value(cell.ecu, "FRKAP", 0.9)
        cell.config.unlink()
        assert main(["release", "--config", str(cell.config)]) == 0
    assert cell.is_restored


def test_release_restores_from_a_read_only_disk(left_overridden):
    cell = left_overridden
    command = [sys.executable, "-m", "mixid", "release", "--config", cell.config]
    with cell.serving():
        subprocess.run([*with_read_only(cell.folder.parent), *command], check=True)
    assert cell.ecu.calibration() == cell.original and cell.journal.exists()


def test_after_a_kill_the_next_daemon_is_in_fault_until_it_has_restored(tmp_path, broker, listener):
    cell = XcpCell(tmp_path, broker.port, xcp={"transport": "tcp"})
    with cell.serving(), cell.daemon_process():
        run_id = start_override(listener)
    listener.wait_state("offline")
    assert cell.ecu.is_overridden
    seen = len(listener.heard("status"))
    with DaemonThread(cell.settings):
        wait_for(lambda: "may still be in the ECU" in str(listener.status().get("problems")))
        assert not listener.ask({"id": "early", "action": "identify"})["accepted"]
        states = {status["state"] for status in listener.heard("status")[seen:]}
        assert states - {"offline"} == {"fault"}
        with cell.serving():
            listener.wait_state("idle")
            assert cell.is_restored
        assert [result["status"] for result in outcomes(listener, run_id)] == ["aborted"] * 2


def test_release_restores_while_the_daemon_is_frozen(tmp_path, broker, listener):
    cell = XcpCell(tmp_path, broker.port, xcp={"transport": "tcp"})
    with cell.serving(), cell.daemon_process() as daemon:
        run_id = start_override(listener)
        os.kill(daemon.pid, signal.SIGSTOP)
        assert cell.ecu.is_overridden
        done = cell.release()
        assert done.returncode == 0, done.stderr
        assert cell.ecu.calibration() == cell.original
        assert cell.journal.exists(), "the daemon may write again"
        os.kill(daemon.pid, signal.SIGCONT)
        assert outcomes(listener, run_id)[0]["status"] == "aborted"
        listener.wait_ready()
        assert cell.is_restored


def test_release_writes_nothing_into_other_software_and_forget_ends_it(tmp_path, left_overridden):
    cell, packets = left_overridden, []
    flashed = WatchedSlave(XcpCell(tmp_path, sim={"xcp": {"epk": "OTHER_2.0"}}).settings)
    flashed.before_command = packets.append
    with cell.serving(flashed):
        done = cell.release()
        assert (done.returncode, done.stdout) == (2, "")
        assert "OTHER_2.0" in done.stderr and "--forget" in done.stderr
        kept = cell.journal.read_bytes()
        assert cell.release("--forget").returncode == 0
        assert "Nothing to restore" in cell.release().stdout
    assert packets and not WRITES & {packet[0] for packet in packets}
    assert [path.read_bytes() for path in cell.folder.glob("*.forgotten")] == [kept]


def test_release_leaves_and_names_a_value_that_somebody_else_has_changed(left_overridden):
    cell = left_overridden
    expected = WatchedSlave(cell.settings)
    for ecu in cell.ecu, expected:
        set_value(ecu, "FRKAP", 1.25)
        set_value(ecu, "SWKR", 0)  # another bit of a word that the run wrote
    with cell.serving():
        done = cell.release()
    assert (done.returncode, done.stdout) == (2, "") and cell.journal.exists()
    assert "FRKAP holds a value that is neither its original (1.0078)" in done.stderr
    assert cell.ecu.calibration() == expected.calibration()
    cell.edit("watchdog", "wachtdog")
    assert cell.release("--forget").returncode == 0 and not cell.journal.exists()


def test_release_with_a_dead_ecu_says_so_and_keeps_the_originals(left_overridden):
    cell = left_overridden
    done = cell.release(config=cell.config_with(xcp={"timeout_s": 0.05}))
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1)
    for words in "FRKAP", "may still be in the ECU", str(cell.settings.xcp.port):
        assert words in done.stderr
    with cell.serving():
        assert cell.release().returncode == 0
    assert cell.is_restored
