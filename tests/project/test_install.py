"""A wheel and a git URL install outside the checkout, and work there."""

import contextlib
import json
import re
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path
from urllib.request import urlopen

import pytest

from tests.support.broker import free_port, wait_for
from tests.support.cell import ATTEMPTS
from tests.support.parts import ROOT, missing, program
from tests.support.results import converged, saved

pytestmark = [pytest.mark.install, pytest.mark.timeout(900)]


def call(*command, cwd):
    done = subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def packages_in(environment):
    return Path(sysconfig.get_path("purelib", vars={"base": environment}))


def contents(packages):
    """mixid's files, and what it tells pip of its needs and its commands."""
    patterns = ("mixid/**/*", "mixid_drivers/**/*", "mixid-*/METADATA", "mixid-*/entry_points.txt")
    return {
        path.relative_to(packages): path.read_bytes()
        for pattern in patterns
        for path in packages.glob(pattern)
        if path.is_file() and path.suffix != ".pyc"
    }


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """With a clone, and the clone's wheel installed in a new `venv`."""
    if not (ROOT / ".git").exists():
        missing("this is not a git checkout")
    folder = tmp_path_factory.mktemp("install")
    venv.create(folder / "venv", with_pip=True)
    call(program("git"), "clone", ROOT, "clone", cwd=folder)
    call(sys.executable, "-m", "build", "--outdir", "dist", "clone", cwd=folder)
    (wheel,) = (folder / "dist").glob("*.whl")
    call(folder / "venv/bin/pip", "install", "--no-compile", wheel, cwd=folder)
    return folder


def test_a_wheel_holds_every_file_and_replays_and_runs_the_demo(folder):
    packages, mixid = packages_in(folder / "venv"), folder / "venv/bin/mixid"
    assert not {"service", "drivers", "dbc", "tests", "bench"} & {
        p.name for p in packages.iterdir()
    }
    for name, parent in (("mixid", "service"), ("mixid_drivers", "drivers")):
        tracked = call("git", "ls-files", cwd=ROOT / parent / name).split()
        assert [file for file in tracked if not (packages / name / file).exists()] == []

    log = ROOT / "tests" / "data" / "four_cylinders.log.gz"
    assert json.loads(call(mixid, "replay", "--json", log, cwd=folder))["status"] == "converged"
    for _ in range(ATTEMPTS):
        demo = subprocess.run([mixid, "demo"], cwd=folder, capture_output=True, text=True)
        if "aborted" not in demo.stdout:
            break
    assert demo.returncode == 0 and "truth" in demo.stdout, demo.stdout + demo.stderr


def test_the_wheel_serves_the_page(folder):
    (wheel,) = (folder / "dist").glob("*.whl")
    call(folder / "venv/bin/pip", "install", "--no-compile", f"{wheel}[web]", cwd=folder)
    results, port = saved(folder / "results.jsonl", [converged(2000, 50)]), free_port()
    (folder / "web.toml").write_text(f"web.port = {port}")
    command = [folder / "venv/bin/mixid", "serve", "--config", "web.toml", results]

    def fetched(path):
        with contextlib.suppress(OSError), urlopen(f"http://127.0.0.1:{port}{path}") as answer:
            return answer.read().decode()

    with subprocess.Popen(command, cwd=folder) as server:
        try:
            page = wait_for(lambda: fetched("/"), "the page", 60)
            needed = re.findall(r'(?:src|href)="(/[^"]+\.(?:js|css)[^"]*)"', page)
            assert needed and all(map(fetched, needed))
        finally:
            server.terminate()


def test_a_git_url_installs_the_same_as_the_wheel(folder, tmp_path):
    install = [folder / "venv/bin/pip", "install", "--no-compile", "--no-deps"]
    call(*install, "--target", "target", f"git+{(folder / 'clone').as_uri()}", cwd=tmp_path)
    from_git = contents(tmp_path / "target")
    assert Path("mixid/__init__.py") in from_git
    assert from_git == contents(packages_in(folder / "venv"))
    others = {path.name for path in (tmp_path / "target").iterdir() if path.suffix != ".dist-info"}
    assert others == {"bin", "mixid", "mixid_drivers"}
