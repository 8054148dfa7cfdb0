"""Names of files and folders that are not UTF-8, as from an old Windows share."""

import json
import os
import shutil

import pytest

from mixid.cli import main
from mixid.ecu.dbc.lookup import DEFAULT_DBC
from mixid.remote.messages import refuse
from mixid_drivers.store import StoreError
from tests.support.parts import ROOT

NAME = os.fsdecode(b"Pr\xfcfstand")
SHOWN = r"Pr\xfcfstand"


@pytest.fixture
def folder(tmp_path):
    try:
        (tmp_path / NAME).mkdir()
    except OSError:
        pytest.skip("this file system takes only UTF-8")
    return tmp_path / NAME


def test_from_a_recording_to_maps(folder, capsys):
    def run(*arguments):
        assert main(list(map(str, arguments))) == 0
        return "".join(capsys.readouterr())

    log = shutil.copy(ROOT / "tests/data/four_cylinders.log.gz", folder / f"{NAME}.log.gz")
    overlap = ' SG_ A : 0|8@1+ (1,0) [0|0] "" X\n SG_ B : 4|8@1+ (1,0) [0|0] "" X\n'
    (folder / "own.dbc").write_bytes(DEFAULT_DBC.read_bytes() + f"BO_ 9 M: 2 X\n{overlap}".encode())
    (config := folder / "bench.toml").write_text(
        '[engine]\ncylinders = 4\nbanks = 1\n[mapping]\ndbc = "own.dbc"\nextends_default = true'
    )
    assert f"{SHOWN}.log.gz" in run("check", "--config", config, log)

    line = run("replay", "--config", config, "--json", log)
    result = json.loads(line)
    assert result["source"].endswith(f"{SHOWN}.log.gz") and result["status"] == "converged"
    assert any(f"{SHOWN}/own.dbc: signals overlap" in note for note in result["notes"])

    (results := folder / f"{NAME}.jsonl").write_text(line + "damaged\n", encoding="utf-8")
    for command, suffix in (("export", "csv"), ("export", "cdfx"), ("report", "html")):
        assert f"{SHOWN}.{suffix}" in run(command, results, "-o", folder / f"{NAME}.{suffix}")
    assert f"{SHOWN}.log.gz" in (folder / f"{NAME}.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("command", ["replay", "results --config", "report -o -"])
def test_an_absent_file_is_named(folder, capsys, command):
    assert main([*command.split(), str(folder / "absent")]) == 2
    assert f"{SHOWN}/absent" in capsys.readouterr().err


def test_a_problem_with_the_storage_folder_can_be_published():
    reply = refuse("id", str(StoreError(f"{NAME}: the disk is full")))
    assert json.loads(reply.model_dump_json())["reason"] == f"{SHOWN}: the disk is full"
