"""Files in any encoding, and the setting for a code page that is not found."""

import subprocess
import sys

import pytest

from mixid_drivers.damage import Damage
from mixid_drivers.errors import InputError
from mixid_drivers.logs.source import Source
from mixid_drivers.text import decode_text
from tests.support.inputs import read, settings_from

PLAIN = "0.005,2000,77.5\n" * 70_000


@pytest.mark.parametrize("text", ["°", "ü", "µs", "℃", "表", "λ\0\0\0\0", "# coding: cp1252\n°"])
@pytest.mark.parametrize("code_page", [None, "cp1251"])
def test_utf_8_is_never_misread(text, code_page):
    assert decode_text(text.encode(), code_page) == text


@pytest.mark.parametrize(
    ("line", "encoding"),
    [("ti [µs]", "cp1252"), ("Prüfstand", "utf-8"), ("エンジン回転数", "cp932"), ("°C", "utf-16")],
)
def test_one_word_after_a_megabyte_of_ascii(tmp_path, line, encoding):
    text = f"{PLAIN}{line}\n"
    (path := tmp_path / "run.csv").write_bytes(text.encode(encoding))
    source = Source(path, Damage())
    with source.open():
        *_, last = source.lines()
    assert list(last.numbered())[-1] == (70_001, line)
    assert decode_text(path.read_bytes()).removeprefix(PLAIN) == f"{line}\n"


def test_the_setting_names_a_code_page_and_the_error_names_the_setting(tmp_path):
    table = "time [s],Обороты [rpm],air [kg/h],lambda,ti [ms]\n"
    table += "".join(f"{k / 200},2000,77.5,1.0,8.0\n" for k in range(50))
    (path := tmp_path / "run.csv").write_bytes(table.encode("cp1251"))
    toml = """[engine]\ncylinders = 4\nbanks = 1\n[mapping]\nspeed = "Обороты"\nair_flow = "air"
lambda_1 = "lambda"\ninjection_time = "ti"\ninjector_dead_time_ms = 0"""
    with pytest.raises(InputError, match=r"no column Обороты.*encoding = "):
        read(path, settings_from(toml))
    readings, _ = read(path, settings_from(f'encoding = "cp1251"\n{toml}'))
    assert set(readings["speed"][:, 1]) == {2000}


def test_plain_ascii_needs_no_detection():
    code = "import sys, mixid_drivers.text as t; t.decode_text(b'a=1'); print(*sys.modules)"
    assert b"chardet" not in subprocess.check_output([sys.executable, "-c", code])
