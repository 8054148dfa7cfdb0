"""A wheel and a git URL install outside the checkout, and work there."""

import json
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

from tests.support.parts import ROOT, missing, program

pytestmark = pytest.mark.install


def call(*command, cwd):
    done = subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.timeout(900)
@pytest.mark.parametrize("kind", ["wheel", "git"])
def test_install_then_demo_and_replay(kind, tmp_path):
    if not (ROOT / ".git").exists():
        missing("this is not a git checkout")
    venv.create(tmp_path / "venv", with_pip=True)
    scripts = tmp_path / "venv" / "bin"
    if kind == "wheel":
        call(program("git"), "clone", ROOT, "clone", cwd=tmp_path)
        call(sys.executable, "-m", "build", "--outdir", "dist", "clone", cwd=tmp_path)
        (source,) = (tmp_path / "dist").glob("*.whl")
    else:
        source = f"git+{ROOT.as_uri()}"
    call(scripts / "pip", "install", "--no-compile", source, cwd=tmp_path)

    packages = Path(sysconfig.get_path("purelib", vars={"base": tmp_path / "venv"}))
    assert not {"service", "drivers", "dbc", "tests", "bench"} & {
        p.name for p in packages.iterdir()
    }
    for name, folder in (("mixid", "service"), ("mixid_drivers", "drivers")):
        tracked = call("git", "ls-files", cwd=ROOT / folder / name).split()
        assert [file for file in tracked if not (packages / name / file).exists()] == []

    log = ROOT / "tests" / "data" / "four_cylinders.log.gz"
    assert (
        json.loads(call(scripts / "mixid", "replay", "--json", log, cwd=tmp_path))["status"]
        == "converged"
    )
    assert "truth" in call(scripts / "mixid", "demo", cwd=tmp_path)
