"""Who gets in, what may start an engine, and what bad input or a slow disk does."""

import asyncio
import base64
import contextlib
import json
import re
import socket
import sqlite3
import ssl
import subprocess
import sys
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import psutil
import pytest
from starlette.datastructures import Headers

from mixid.cli import main
from mixid.remote.archive import StoredArchive
from mixid.remote.filters import Filter
from mixid.remote.messages import Reply
from mixid.results.folders import state_folder
from mixid.results.result import NO_VALUE
from mixid.settings import load_settings
from mixid.settings.web import WebSettings
from mixid.web import commands
from mixid.web.access import PASSWORD_VARIABLE, Access
from mixid.web.watch import Watch
from mixid_drivers.errors import InputError
from mixid_drivers.store import FILE_NAME
from tests.support.broker import Listener, Mosquitto, free_port, wait_for
from tests.support.cell import write_settings
from tests.support.parts import ROOT, program
from tests.support.results import converged, failed, saved
from tests.web.served import Served, store

PASSWORD = "correct hörse battery"
POSTS = ("/abort", "/pause", "/confirm", "/start", "/run", "/calibration")


def by_pressure(result):
    parameters = result.parameters.model_copy(update={"tau_s": NO_VALUE})
    return result.model_copy(update={"parameters": parameters})


RESULTS = [by_pressure(converged(1000 + 10 * n, 50)) for n in range(119)]
RESULTS.append(failed(1500, 50, command_id="first"))


@pytest.fixture(scope="module")
def listener(tmp_path_factory):
    with Mosquitto(tmp_path_factory.mktemp("broker")) as broker, Listener(broker.port) as listening:
        listening.port = broker.port
        yield listening


@pytest.fixture(scope="module")
def config(tmp_path_factory, listener):
    """With the defaults of [web], and no daemon."""
    path = write_settings(tmp_path_factory.mktemp("web"), listener.port)
    store(path, RESULTS)
    return path


@pytest.fixture(scope="module")
def server(config):
    with Served(config) as running:
        yield running


def read(server, path):
    """As the page's script waits for it."""
    return wait_for(lambda: (answer := server.ask(path)).status != 202 and answer)


def test_by_default_it_is_on_loopback_starts_nothing_and_says_that_no_daemon_answers(
    server, listener
):
    assert server.url == f"http://127.0.0.1:{server.port}"
    before = listener.heard("command")
    for action in ("identify", "resume", "campaign"):
        answer = server.ask("/confirm", {"action": action, "speeds": "2000", "loads": "50"})
        assert answer.status == 400 and "web.allow_start" in answer.text
    assert server.ask("/start", {"id": "any"}).status == 400
    assert listener.heard("command") == before
    wait_for(lambda: "No daemon" in server.ask("/").text)


@pytest.mark.parametrize("origin", [None, "null", "http://evil.example", "http://127.0.0.1:1"])
def test_no_other_site_can_post(server, listener, origin):
    before = listener.heard("command")
    assert {server.ask(path, {}, Origin=origin).status for path in POSTS} == {403}
    assert listener.heard("command") == before


def test_it_loads_no_compiler(server):
    assert not any("llvmlite" in it.path for it in psutil.Process(server.process.pid).memory_maps())


def test_no_link_commands_anything(server):
    assert {server.ask(path).status for path in POSTS[:4]} == {405}


@pytest.mark.parametrize("host", ["evil.example", "localhost.evil.example:80", "", "[::1"])
def test_a_name_that_another_site_points_here_is_refused(server, host):
    assert server.ask("/results", Host=host).status == 400
    assert server.ask("/abort", {}, Host=host, Origin=f"http://{host}").status in (400, 403)


@pytest.mark.parametrize("host", ["localhost:9000", "[::1]:8150", "LOCALHOST"])
def test_a_tunnel_gets_in_and_the_browser_is_confined(server, host):
    answer = server.ask("/", Host=host)
    policy = answer.headers["Content-Security-Policy"]
    assert answer.status == 200 and "unsafe-inline" not in policy
    assert {"default-src 'none'", "frame-ancestors 'none'"} <= set(policy.split("; "))


def basic(login):
    return f"Basic {base64.b64encode(login.encode()).decode()}"


@pytest.mark.parametrize(
    ("web", "password", "words"),
    [
        ({"host": "0.0.0.0"}, "", PASSWORD_VARIABLE),
        ({"names": ["bench.example"]}, "", PASSWORD_VARIABLE),
        ({}, "mixid", "12 characters"),
        ({"password": PASSWORD}, "", "from the environment"),
        ({"cert_file": "none.pem"}, "", "web.cert_file"),
    ],
)
def test_it_does_not_start_unprotected(tmp_path, monkeypatch, capsys, web, password, words):
    monkeypatch.setenv(PASSWORD_VARIABLE, password)
    with mock.patch("socket.create_server", side_effect=AssertionError("it has started")):
        assert main(["serve", "--config", str(write_settings(tmp_path, 1, web=web))]) == 2
    errors = capsys.readouterr().err
    assert words in errors and PASSWORD not in errors


def test_on_all_addresses_it_goes_by_any_address_but_only_by_its_own_names(monkeypatch):
    monkeypatch.setenv(PASSWORD_VARIABLE, PASSWORD)
    access = Access.of(WebSettings(host="0.0.0.0", names=["Bench.example"]), "0.0.0.0")

    def refusal(host, login=f"mixid:{PASSWORD}"):
        response = access.refusal("GET", Headers({"host": host, "authorization": basic(login)}))
        return response and response.status_code

    hosts = ("192.0.2.7:8150", "bench.example", socket.gethostname(), "evil.example")
    assert list(map(refusal, hosts)) == [None, None, None, 400]
    assert refusal("127.0.0.1", "mixid:") == 401


def test_a_login_guards_every_address_and_https_is_spoken(tmp_path):
    make = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=localhost"
    make += " -keyout key.pem -out cert.pem -addext subjectAltName=IP:127.0.0.1"
    subprocess.run(
        [program("openssl"), *make.split()], cwd=tmp_path, capture_output=True, check=True
    )
    web = {"cert_file": "cert.pem", "key_file": "key.pem"}
    context = ssl.create_default_context(cafile=tmp_path / "cert.pem")
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    direct = urllib.request.ProxyHandler({})
    opener = urllib.request.build_opener(direct, urllib.request.HTTPSHandler(context=context))
    with Served(write_settings(tmp_path, free_port(), web=web), password=PASSWORD) as server:

        def status(path, authorization, data=None):
            headers = {"Authorization": authorization, "Origin": server.url}
            try:
                with opener.open(
                    urllib.request.Request(server.url + path, data, headers)
                ) as answer:
                    return answer.status
            except urllib.error.HTTPError as error:
                error.close()
                return error.code

        for wrong in ("", "Basic ü", basic("mixid:"), basic(f"other:{PASSWORD}")):
            assert {status(path, wrong) for path in ("/", "/live", "/static/page.js")} == {401}
            assert status("/abort", wrong, b"") == 401
        assert status("/", basic(f"mixid:{PASSWORD}")) == 200
        assert status("/abort", basic(f"mixid:{PASSWORD}"), b"") == 200


def test_what_keeps_it_from_starting_is_named(server, config, tmp_path, capsys):
    def errors(*arguments):
        assert main(["serve", "--config", str(config), *map(str, arguments)]) == 2
        return capsys.readouterr().err

    assert "another --port" in errors("--port", server.port)
    assert "65535" in errors("--port", 70000)
    assert "none.jsonl" in errors(tmp_path / "none.jsonl")
    with mock.patch.dict(sys.modules, starlette=None):
        assert 'pip install ".[web]"' in errors()


@pytest.mark.parametrize(
    ("path", "words"),
    [
        ("/results", "120 results"),
        ("/results?page=3", "Page 3 of 3"),
        (f"/results?page={'9' * 5000}", "Page 3 of 3"),
        ("/results?page=-²", "Page 1 of 3"),
        ("/results?speed=2000", "both a speed and a load"),
        ("/results?speed=nan&load=1e999", "speed"),
        ("/results?since=31.02.", "write a date"),
        ("/results?verdict=%00%FF<b>", "&lt;b&gt;"),
        (f"/run?id={RESULTS[0].run_id}", "td (ms)"),
        ("/run?id=none", "no run has the id"),
        ("/compare?a=../a&b=/b", "two different campaigns"),
        ("/calibration?campaign=none", "No result is of campaign"),
        ("/campaign?show=none", "td (ms)"),
        ("/campaign/plan?speeds=1:1e9:1&loads=5", "give 1 to"),
        ("/jobs/none/mixid.dcm", "no longer kept"),
    ],
    ids=lambda it: it[:30],
)
def test_any_address_gets_a_page_that_says_what_is_wrong(server, path, words):
    answer = read(server, path.replace("²", "%C2%B2"))
    assert words in answer.text and 'id="abort"' in answer.text


def test_the_list_has_the_verdicts_that_the_command_gives(server, config):
    archive = StoredArchive(state_folder(load_settings(config)))
    for campaign, verdict in ((None, "repeated"), ("first", "rejected")):
        (entry,) = archive.entries(Filter(campaign=campaign, verdicts=[verdict]))
        text = read(server, f"/results?campaign={campaign or ''}&verdict={verdict}").text
        assert ">1 result<" in text and entry.run_id in text


def test_a_bad_form_changes_nothing(server):
    run_id = RESULTS[0].run_id
    for text, words in ((" ", "give a reason"), ("x" * 2000, "1000"), ("x" * 70_000, "64 KiB")):
        answer = server.ask("/run", {"id": run_id, "action": "exclude", "text": text})
        assert answer.status == 400 and words in answer.text
    assert ">0 results" in read(server, "/results?verdict=excluded").text


def test_a_store_that_hangs_holds_up_neither_abort_nor_the_live_view(server, config, listener):
    before = len(listener.heard("command"))
    path = state_folder(load_settings(config)) / FILE_NAME
    with contextlib.closing(sqlite3.connect(path)) as database, ThreadPoolExecutor() as pool:
        database.execute("BEGIN EXCLUSIVE")
        waiting = server.ask("/results")
        assert waiting.status == 202 and 'data-wait="/results?"' in waiting.text
        assert "alarm" in json.loads(server.ask("/live/campaign").text)
        aborting = pool.submit(server.ask, "/abort", {})
        (command, *_) = wait_for(lambda: listener.heard("command")[before:])
        database.rollback()
        listener.publish(Reply(id=command["id"], accepted=True).model_dump_json(), topic="reply")
        listener.publish('{"state": "idle"}', topic="status")
        assert command["action"] == "abort" and "Aborted." in aborting.result().text
    assert "120 results" in read(server, "/results").text
    listener.publish('{"state": "offline"}', topic="status")


class Daemon:
    """Stands in for the client, and answers a start only when it is told to."""

    def __init__(self):
        self.asked, self.may_answer = [], asyncio.Event()

    async def ask(self, action, command_id):
        await self.may_answer.wait()
        self.asked.append(action)
        return Reply(id=command_id, accepted=True)

    async def abort(self, *_, **__):
        self.asked.append("abort")
        raise InputError("noted")


def test_a_confirmation_starts_once_lapses_and_never_outlives_an_abort(tmp_path, monkeypatch):
    settings = load_settings(write_settings(tmp_path, 1, web={"allow_start": True}))
    page, daemon = commands.Commands(settings, None, Watch(0)), Daemon()
    monkeypatch.setattr(commands, "Client", lambda _: contextlib.nullcontext(daemon))
    monkeypatch.setattr(commands, "abort", daemon.abort)

    async def is_refused(request):
        with pytest.raises(InputError, match="nothing was started"):
            await page.confirm(request.id)

    async def operate():
        overtaken, left_open = page.propose("identify"), page.propose("identify")
        starting = asyncio.create_task(page.confirm(overtaken.id))
        aborting = asyncio.create_task(page.abort())
        await asyncio.sleep(0.01)
        daemon.may_answer.set()
        await asyncio.gather(starting, aborting)
        await is_refused(left_open)
        await page.confirm((twice := page.propose("resume")).id)
        await is_refused(twice)
        monkeypatch.setattr(commands, "CONFIRM_WITHIN_S", -1)
        await is_refused(page.propose("identify"))

    asyncio.run(operate())
    assert daemon.asked == ["abort", "identify", "abort", "resume"]


def test_only_a_press_of_its_button_lets_the_calibration_ask_the_ecu(tmp_path):
    calibration = {"strategy": "x-tau", "a2l": "none.a2l", "labels": {"x": "X"}}
    config = write_settings(tmp_path, free_port(), calibration=calibration)
    with Served(config, saved(tmp_path / "a.jsonl", RESULTS[:2])) as server:

        def body():
            return read(server, re.search(r"/jobs/\w+", server.ask("/calibration").text)[0]).text

        assert "2 of 2 results" in (first := body()) and "none.a2l" not in first
        assert server.ask("/calibration", {}).status == 303
        assert "none.a2l" in body()


def test_it_serves_files_with_all_withheld_that_windows_lacks(tmp_path):
    saved(tmp_path / "a.jsonl", RESULTS[:1])
    server = Served(write_settings(tmp_path, free_port()), tmp_path / "*.jsonl")
    pretend = "import sys, tests.support.windows as w; w._pretend(); from mixid.cli import main;"
    server._command[1:3] = ["-c", f"{pretend} sys.exit(main())"]
    server._environment |= {"LOCALAPPDATA": str(tmp_path)}
    with contextlib.chdir(ROOT), server:
        job = re.search(r"/jobs/\w+", read(server, "/calibration").text)[0]
        assert "1 of 1 results" in read(server, job).text
        assert "cannot connect to the MQTT broker" in server.ask("/abort", {}).text
