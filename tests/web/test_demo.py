"""`mixid demo --serve`, in real time."""

import json
import os
import signal
import subprocess
import sys
import urllib.request

import psutil
import pytest

from mixid.cli import main
from tests.support.broker import wait_for


def test_the_browser_is_opened_on_a_running_campaign_and_ctrl_c_leaves_nothing(tmp_path):
    opened, scratch = tmp_path / "opened", tmp_path / "tmp"
    scratch.mkdir()
    environment = os.environ | {"BROWSER": f"sh -c 'echo %s > {opened}'", "TMPDIR": str(scratch)}
    command = [sys.executable, "-m", "mixid", "demo", "--serve"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env=environment, **pipes) as demo:
        try:
            assert (line := demo.stdout.readline()), demo.stderr.read()
            url = wait_for(lambda: opened.exists() and opened.read_text().strip(), "the browser")
            assert url in line
            opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

            def is_running():
                with opener.open(f"{url}live/campaign") as answer:
                    regions = json.load(answer)
                return "0 of 9 points" in regions["progress"] and "▶ now</td>" in regions["map"]

            wait_for(is_running, "the campaign")
            children = psutil.Process(demo.pid).children()
        finally:
            demo.send_signal(signal.SIGINT)
        errors = demo.communicate(timeout=60)[1]
    assert demo.returncode == 0 and "Traceback" not in errors, errors
    assert not any(scratch.iterdir())
    assert not [it for it in psutil.wait_procs(children, 10)[1] if it.status() != "zombie"]


@pytest.mark.parametrize(
    ("flags", "words"),
    [(["--report", "a.html"], "has downloads"), (["--points", "9000@50"], "7000")],
)
def test_what_it_cannot_do_is_refused_at_once(flags, words, capsys):
    assert main(["demo", "--serve", *flags]) == 2
    assert words in capsys.readouterr().err
