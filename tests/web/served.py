"""`mixid serve` as a process, a browser, and a bench with stored results for them to show."""

import contextlib
import http.client
import os
import re
import subprocess
import sys
from typing import NamedTuple
from urllib.parse import urlencode, urlsplit

from mixid import cli
from mixid.cli.virtual_cell import following_set_points
from mixid.remote.messages import topic_of
from mixid.results.folders import state_folder
from mixid.settings import load_settings
from mixid.web.access import PASSWORD_VARIABLE
from mixid_drivers.store import Outcome, Store
from tests.support.cell import engine_running, patient_with_stalls
from tests.support.parts import program

_FLAGS = "disable-gpu disable-quic no-first-run disable-background-networking"
_FLAGS += " disable-component-update disable-sync"


class Answer(NamedTuple):
    status: int
    text: str
    headers: http.client.HTTPMessage


class Served:
    """`with Served(config) as server`, on a free port unless the arguments name one."""

    def __init__(self, config, *arguments, password=""):
        self._command = [sys.executable, "-m", "mixid", "serve", "--config", config, *arguments]
        self._environment = os.environ | {PASSWORD_VARIABLE: password}
        self.port = 0

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()

    def start(self):
        """On the same port as before."""
        command = [*map(str, self._command), "--port", str(self.port)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        self.process = subprocess.Popen(command, env=self._environment, text=True, **pipes)
        line = self.process.stdout.readline()
        assert line, self.process.communicate()[1]
        self.url = re.search(r"(http\S+?:\d+)/", line)[1]
        self.port = urlsplit(self.url).port

    def stop(self):
        self.process.terminate()
        errors = self.process.communicate(timeout=30)[1]
        assert "Traceback" not in errors, errors

    def ask(self, path, form=None, **headers):
        """With a form, a POST as the page itself would send it. A header of None is left out."""
        own = {} if form is None else {"Origin": f"http://127.0.0.1:{self.port}"}
        headers = {name: value for name, value in (own | headers).items() if value is not None}
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", self.port, 60)) as link:
            method, body = ("GET", None) if form is None else ("POST", urlencode(form))
            link.request(method, path, body, headers)
            response = link.getresponse()
            return Answer(response.status, response.read().decode(), response.headers)


@contextlib.contextmanager
def chromium():
    from playwright.sync_api import sync_playwright

    flags = [f"--{flag}" for flag in _FLAGS.split()]
    with (
        sync_playwright() as driver,
        driver.chromium.launch(executable_path=program("chromium"), args=flags) as browser,
    ):
        yield browser


def store(config, outcomes):
    """As a daemon would have left them."""
    with contextlib.closing(Store(state_folder(load_settings(config)))) as opened:
        opened._database.execute("PRAGMA synchronous = OFF")
        rows = {}
        for each in outcomes:
            row = Outcome(each.id, topic_of(each), each.model_dump_json())
            rows.setdefault(each.run_id, []).append(row)
        for run_id, run in rows.items():
            opened.close_run(run_id, run)
        opened.mark_delivered([row.id for run in rows.values() for row in run])


def run_test_cell(config):
    """For a child process: `mixid run`, the engine, and a test cell that follows the set points."""
    settings = load_settings(config)
    with (
        patient_with_stalls(),
        engine_running(settings) as bench,
        following_set_points(settings, bench),
    ):
        cli.main(["run", "--config", str(config)])
