"""The kernels' disk cache survives the cases in which numba's own cache fails."""

import os
import re
import subprocess
import sys

import pytest

from mixid_drivers.compile_progress import NOTICE

CALLER = """
from mixid_drivers.jit import kernel
from kernels.callee import offset

@kernel("f8(f8)")
def shifted(x):
    return x + offset()
"""
CALLEE = """
from mixid_drivers.jit import subkernel
from kernels.table import constants

@subkernel
def offset():
    return constants.OFFSET
"""
PROBE = "from kernels.caller import shifted as f; print(f(1.0), sum(f.stats.cache_hits.values()))"


@pytest.fixture
def run(tmp_path):
    (tmp_path / "kernels" / "table").mkdir(parents=True)
    (tmp_path / "kernels" / "callee.py").write_text(CALLEE)
    (tmp_path / "kernels" / "caller.py").write_text(CALLER)

    def run(offset, cache=tmp_path / "cache", program=PROBE, stderr=None):
        (tmp_path / "kernels" / "table" / "constants.py").write_text(f"OFFSET = {offset}")
        environment = os.environ | {"NUMBA_CACHE_DIR": str(cache)}
        command = [sys.executable, "-B", "-c", program]
        return subprocess.check_output(
            command, cwd=tmp_path, env=environment, text=True, stderr=stderr
        ).split()

    return run


def test_it_is_used_notices_an_edit_in_another_folder_and_survives_empty_files(run, tmp_path):
    assert run(1) == ["2.0", "0"]
    assert run(1) == ["2.0", "1"]
    assert run(5) == ["6.0", "0"]
    for file in (tmp_path / "cache").rglob("*.nb?"):
        file.write_bytes(b"")
    assert run(5) == ["6.0", "0"]


def test_only_a_start_that_compiles_says_so_and_loads_the_compiler(run, capfd):
    compiler = "import sys, kernels.caller; print('numba.np.arraymath' in sys.modules)"
    assert run(1, program=compiler) == ["True"]
    assert capfd.readouterr().err == f"{NOTICE}\n"
    assert run(1, program=compiler) == ["False"]
    assert capfd.readouterr().err == ""


@pytest.mark.skipif(not hasattr(os, "openpty"), reason="Windows has no pseudo-terminal")
def test_on_a_terminal_that_is_one_line_which_ends_erased(run):
    screen, terminal = os.openpty()
    with os.fdopen(screen, "rb", 0) as shown, os.fdopen(terminal) as stderr:
        run(1, stderr=stderr)
        text = shown.read(9999).decode()
    assert re.fullmatch(rf"(\r{NOTICE}: \d+ s, shifted *\r){{2,}}\r +\r", text)


def test_with_no_writable_folder_kernels_still_compile(run, tmp_path):
    assert run(1, tmp_path / "kernels" / "caller.py" / "cache") == ["2.0", "0"]
