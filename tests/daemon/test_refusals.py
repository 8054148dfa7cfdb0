"""Outcomes that a real broker refuses stay stored, hold up no others, and are offered again."""

import asyncio
import contextlib
import json

import pytest

from mixid.daemon import broker as session_module
from mixid.daemon import refusals
from mixid.daemon.broker import BrokerSession
from mixid.daemon.health import Health
from mixid.daemon.refusals import Refusals
from mixid.daemon.runtime import until
from mixid.daemon.storage import Storage
from mixid.remote.messages import Status
from mixid.results.folders import state_folder
from mixid.settings import load_settings
from mixid_drivers.lookout import Lookout
from mixid_drivers.store import Outcome, Store
from tests.support.broker import PATIENCE_S, Listener, Mosquitto
from tests.support.cell import write_settings


def outcome(name, topic, size=100):
    return Outcome(name, topic, json.dumps({"id": name, "padding": "x" * size}))


@pytest.fixture(autouse=True)
def short_waits(monkeypatch):
    for name in ("RETRY_S", "RESUBSCRIBE_S", "SETTLE_S"):
        monkeypatch.setattr(session_module, name, 0.02)


@contextlib.asynccontextmanager
async def delivering(tmp_path, broker, outcomes, version_5=True):
    settings, health = load_settings(write_settings(tmp_path, broker.port)), Health()
    with contextlib.closing(Store(state_folder(settings))) as store:
        store.close_run("run", outcomes)
    storage = Storage(settings, health)

    def status():
        return Status(state="idle", problems=health.all())

    session = BrokerSession(settings, storage, health, status, lambda: None, lambda: None, None)
    lookout = Lookout()
    serving = asyncio.create_task(session.keep_connected(lookout, version_5))
    try:
        yield session, storage, health
    finally:
        serving.cancel()
        await asyncio.gather(serving, return_exceptions=True)
        lookout.close()
        await storage.close()


def write_acl(path, *topics):
    lines = ["topic read mixid/#", *(f"topic readwrite mixid/cell1/{name}" for name in topics)]
    path.write_text("\n".join(lines) + "\n")


def test_what_the_acl_denies_is_kept_and_follows_once_it_is_allowed(tmp_path, monkeypatch):
    monkeypatch.setattr("mixid_drivers.store._PAGE_ROWS", 2)
    outcomes = [*(outcome(f"r{n}", "result") for n in range(3)), outcome("f", "failure")]

    async def deliver():
        async with delivering(tmp_path, broker, outcomes) as (session, storage, health):
            await until(lambda: storage.undelivered == 3, PATIENCE_S)
            assert (session.refused_count, session.is_delivering) == (3, False)
            await until(lambda: listener.status().get("problems"), PATIENCE_S)
            (problem,) = listener.status()["problems"]
            assert "refuses mixid/cell1/result: not authorized" in problem and "ACL" in problem
            assert [each["id"] for each in listener.heard("result", "failure")] == ["f"]

            write_acl(acl, "status", "failure", "result")
            broker.reload()
            await until(lambda: not storage.undelivered, PATIENCE_S)
            assert (session.refused_count, health.all()) == (0, ())
            assert {each["id"] for each in listener.heard("result")} == {"r0", "r1", "r2"}

    write_acl(acl := tmp_path / "acl", "status", "failure")
    with Mosquitto(tmp_path, f"acl_file {acl}") as broker, Listener(broker.port) as listener:
        asyncio.run(deliver())


def test_a_refused_status_holds_up_no_outcome(tmp_path):
    async def deliver():
        async with delivering(tmp_path, broker, [outcome("r", "result")]) as (_, storage, health):
            await until(lambda: not storage.undelivered, PATIENCE_S)
            assert len(listener.heard("result")) == 1
            assert "refuses mixid/cell1/status" in health.all()[0]

    write_acl(acl := tmp_path / "acl", "result")
    with Mosquitto(tmp_path, f"acl_file {acl}") as broker, Listener(broker.port) as listener:
        asyncio.run(deliver())


@pytest.mark.parametrize(
    ("limit", "version_5"),
    [("max_packet_size", True), ("max_packet_size", False), ("message_size_limit", True)],
)
def test_what_is_too_large_is_kept_and_holds_up_nothing(tmp_path, limit, version_5):
    large = [outcome(f"large{n}", "result", 16_000 + n) for n in range(3)]
    outcomes = [outcome("first", "result"), *large, outcome("last", "result")]

    async def deliver():
        async with delivering(tmp_path, broker, outcomes, version_5) as (session, storage, health):
            await until(lambda: storage.undelivered == 3, PATIENCE_S)
            assert (storage.undelivered, session.refused_count) == (3, 3)
            assert {each["id"] for each in listener.heard("result")} == {"first", "last"}
            (problem,) = health.all()
            assert "limit on the size of a message" in problem

    with Mosquitto(tmp_path, f"{limit} 8000") as broker, Listener(broker.port) as listener:
        asyncio.run(deliver())
    with contextlib.closing(Store(tmp_path / "state" / "cell1")) as store:
        assert store.due() == large


def test_the_wait_grows_to_a_bound_and_ends_with_a_new_connection():
    book, refused, waits_s = Refusals(), outcome("r", "result"), []
    for _ in range(6):
        assert book.begin_offer(refused, 0)
        book.note_refused(refused, "no", 0)
        waits_s.append(book.postponed(0)[1])
    assert waits_s == [2, 4, 8, 16, 30, 30]
    book.note_connection(1)
    assert book.postponed(1) == (set(), None)


def test_one_hang_up_is_chance_and_two_are_a_refusal_for_a_time():
    book, large = Refusals(), outcome("r", "result", 9000)
    for _ in range(2):
        assert book.begin_offer(large, 0) and not book.problem
        book.note_connection(0)
    assert not book.begin_offer(large, 0) and "hangs up" in book.problem
    assert book.postponed(0) == ({"r"}, refusals.FIRST_HANG_UP_WAIT_S)
    assert book.begin_offer(large, refusals.FIRST_HANG_UP_WAIT_S)
    book.note_taken(large)
    assert book.begin_offer(outcome("next", "result", 9000), 0) and not book.problem
