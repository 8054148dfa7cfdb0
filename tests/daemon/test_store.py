import random
import shutil
import sqlite3
import subprocess
import sys
import time
from pathlib import Path

import pytest

from mixid.campaign.records import Ledger
from mixid.results.folders import folder_to_read, state_folder
from mixid.settings import Settings
from mixid_drivers.errors import InputError
from mixid_drivers.store import FILE_NAME, Outcome, Store, stored_payloads

KILLED = [Outcome("r-1", "failure", "killed 1"), Outcome("r-2", "failure", "killed 2")]
GOOD = [Outcome("r-1", "result", "good 1"), Outcome("r-2", "result", "good 2")]


def reopened(store, folder):
    store.close()
    return Store(folder)


def test_a_closed_run_is_due_until_delivered_and_stays_stored(tmp_path):
    store = Store(tmp_path)
    store.open_run("r", "c", KILLED)
    assert (store.due(), list(stored_payloads(tmp_path))) == ([], [])
    store.close_run("r", GOOD)
    store.mark_delivered(["r-1"])
    store = reopened(store, tmp_path)
    assert (store.due(), store.count_due()) == (GOOD[1:], 1)
    assert list(stored_payloads(tmp_path)) == ["good 1", "good 2"]


def test_a_run_left_open_ends_in_its_provisional_outcomes_for_good(tmp_path):
    store = Store(tmp_path)
    store.open_run("r", "c", KILLED)
    token = store.token
    store = reopened(store, tmp_path)
    store.close_run("r", GOOD)
    assert (store.due(), store.run_of("c"), store.token) == (KILLED, "r", token)


def test_a_cancelled_run_leaves_no_outcome_and_frees_its_command_id(tmp_path):
    store = Store(tmp_path)
    store.open_run("r", "c", KILLED)
    store.cancel_run("r")
    store = reopened(store, tmp_path)
    assert (store.due(), store.run_of("c")) == ([], None)


def test_more_outcomes_than_a_page_come_out_in_order(tmp_path):
    Store(tmp_path).close_run("r", [Outcome(f"r-{n}", "result", str(n)) for n in range(250)])
    assert list(stored_payloads(tmp_path)) == [str(n) for n in range(250)]


def test_a_second_writer_is_refused_and_changes_nothing(tmp_path):
    first = Store(tmp_path)
    first.open_run("r", "c", KILLED)
    with pytest.raises(InputError, match="another daemon"):
        Store(tmp_path)
    assert first.due() == []


def test_format_1_opens(tmp_path):
    shutil.copy(Path(__file__).parent / "data/format_1.sqlite", tmp_path / FILE_NAME)
    store = Store(tmp_path)
    assert {o.id: o.topic for o in store.due()} == {"r2-1": "result", "r3-1": "failure"}
    assert store.run_of("c1") == "r1"
    assert store.has_campaign("map")
    assert Ledger.model_validate_json(store.last_campaign()[0]).stops[1].point == (2000, 40)
    assert '{"id": "r1-1", "status": "converged"}' in stored_payloads(tmp_path)


@pytest.mark.parametrize("read", [Store, lambda folder: list(stored_payloads(folder))])
def test_a_newer_or_damaged_file_is_refused_untouched(tmp_path, read):
    path = tmp_path / FILE_NAME
    sqlite3.connect(path).execute("PRAGMA user_version = 2").connection.close()
    for content, words in [(path.read_bytes(), "newer mixid"), (b"text" * 999, "damaged")]:
        path.write_bytes(content)
        with pytest.raises(InputError, match=words):
            read(tmp_path)
        assert path.read_bytes() == content


WRITER = """
import os, sys, pathlib
from mixid_drivers.store import Outcome, Store
store = Store(pathlib.Path(sys.argv[1]))
while True:
    run = os.urandom(8).hex()
    store.open_run(run, run, [Outcome(f"{run}-{b}", "", f"{run} killed") for b in (1, 2)])
    store.close_run(run, [Outcome(f"{run}-{b}", "", f"{run} good") for b in (1, 2)])
    print(run, flush=True)
"""


def test_a_kill_inside_a_transaction_leaves_no_lost_or_partial_outcomes(tmp_path):
    chance, confirmed = random.Random(1), []
    for _ in range(10):
        command = [sys.executable, "-c", WRITER, tmp_path]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as writer:
            confirmed.append(writer.stdout.readline().strip())
            time.sleep(chance.uniform(0, 0.03))
            writer.kill()
            confirmed += writer.stdout.read().split()
    Store(tmp_path).close()
    payloads = list(stored_payloads(tmp_path))
    assert payloads[::2] == payloads[1::2]
    assert len({payload.split()[0] for payload in payloads}) == len(payloads) / 2
    assert {f"{run} good" for run in confirmed} <= set(payloads)


def test_every_bench_name_gets_a_folder_of_its_own_inside_the_root(tmp_path, monkeypatch):
    monkeypatch.setenv("STATE_DIRECTORY", str(tmp_path))
    names = ["cell1", "..", ".", "__", "a b", "a_b", "a\\b", "𝔘" * 64]
    folders = [state_folder(Settings(bench=name)) for name in names]
    for folder in folders:
        folder.mkdir()
    assert sorted(tmp_path.iterdir()) == sorted(folders)
    assert folders[0] == tmp_path / "cell1"


def test_the_folder_comes_from_the_setting_then_systemd_then_xdg(monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", "/xdg")
    monkeypatch.delenv("STATE_DIRECTORY", raising=False)
    assert state_folder(Settings()) == Path("/xdg/mixid/cell1")
    monkeypatch.setenv("STATE_DIRECTORY", "/first:/second")
    assert state_folder(Settings()) == Path("/first/cell1")
    assert state_folder(Settings(storage={"folder": "/set"})) == Path("/set/cell1")


def test_a_user_with_no_results_of_their_own_reads_the_services(tmp_path, monkeypatch):
    monkeypatch.setenv("STATE_DIRECTORY", str(tmp_path / "own"))
    monkeypatch.setattr("mixid.results.folders.SERVICE_ROOT", tmp_path)
    assert folder_to_read(Settings()) == tmp_path / "cell1"
    state_folder(Settings()).mkdir(parents=True)
    assert folder_to_read(Settings()) == tmp_path / "own/cell1"
