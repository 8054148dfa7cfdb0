"""What release 0.1.0 offered keeps working. Add to these lists, but never change or remove."""

import json
import re
import subprocess
import sys
import tomllib

import pytest

import mixid
from mixid.cli import main
from tests.support.parts import ROOT

DATA = ROOT / "tests" / "data"
EXAMPLE_SETTINGS = (DATA / "settings_0.1.0.toml").read_text(encoding="utf-8")

# Between them, these have every command, flag, choice and optional argument.
COMMAND_LINES = [
    "abort",
    "abort --config FILE",
    "campaign --config FILE --speeds 1500,2000 --loads 20:60:10 --json",
    "campaign --points 2000@50 3000@40 --points 4000@30",
    "campaign pause",
    "campaign resume",
    "campaign watch",
    "check",
    "check RECORDING --config FILE --listen 0.5",
    "demo",
    "demo --config FILE --report FILE",
    "export RESULTS -o FILE",
    "export RESULTS - --output FILE --speeds 2000 --loads 50 --format csv --smooth --config FILE",
    "export RESULTS -o - --format dcm",
    "export RESULTS -o - --format CDFX",
    "identify",
    "identify --config FILE --json",
    "prove",
    "prove RUN_ID --config FILE --keep --json",
    "release",
    "release --config FILE",
    "replay LOG",
    "replay LOG - --config FILE --method rml --json --report FILE",
    "report RESULTS -o FILE",
    "report RESULTS - --output FILE --speeds 2000 --loads 50",
    "results",
    "results --config FILE --campaign ID",
    "results --proofs",
    "run",
    "run --config FILE",
    "sim",
    "sim --config FILE --test-cell",
    "sim --record FILE",
    "status",
    "status --config FILE --json",
]
METHODS = ["adaptive-ekf", "wrls", "rml", "lkf", "lkf-iv", "lkf-rate", "augmented-ekf"]
SCHEMAS = ["command", "progress", "proof", "reply", "result", "set_point", "status"]


def python(*arguments):
    return subprocess.check_output([sys.executable, *map(str, arguments)], encoding="utf-8")


def loaded(tmp_path, text):
    (path := tmp_path / "mixid.toml").write_text(text, encoding="utf-8")
    return mixid.load_settings(path)


def dotted(table, prefix=""):
    """A nested table as one dictionary, with keys such as `mqtt.port`."""
    flat = {}
    for key, value in table.items():
        is_section = isinstance(value, dict) and value
        flat |= dotted(value, f"{prefix}{key}.") if is_section else {prefix + key: value}
    return flat


def test_the_five_python_names(tmp_path):
    assert {"InputError", "Result", "Settings", "load_settings", "replay"} <= set(mixid.__all__)
    settings = loaded(tmp_path, "[engine]\ncylinders = 4\nbanks = 1")
    assert isinstance(settings, mixid.Settings)
    (result,) = mixid.replay(str(DATA / "four_cylinders.log.gz"), settings)
    assert isinstance(result, mixid.Result) and result.status == "converged"
    with pytest.raises(mixid.InputError):
        mixid.replay(str(tmp_path / "absent.log"), settings)


@pytest.mark.parametrize("line", COMMAND_LINES)
def test_the_command_line_reaches_its_command(monkeypatch, line):
    calls = []
    command = line.split()[0]
    monkeypatch.setattr(f"mixid.cli.commands.{command}.run", lambda args: calls.append(args) or 0)
    assert main(line.split()) == 0 and len(calls) == 1


def test_the_version_is_the_changelogs_latest():
    latest = re.search(r"(?m)^## (.*)", (ROOT / "CHANGELOG.md").read_text("utf-8"))[1]
    assert python("-m", "mixid", "--version") == f"mixid {latest}\n"


def test_help_loads_no_heavy_library():
    script = (
        "import contextlib, sys; from mixid.cli import main\n"
        "with contextlib.suppress(SystemExit): main(['--help'])\n"
        "print(*sys.modules)"
    )
    *help_lines, modules = python("-c", script).splitlines()
    assert help_lines[0].startswith("usage: mixid")
    assert not {"numpy", "numba", "pydantic", "can", "paho", "tqdm"} & set(modules.split())


def test_the_schemas_module_writes_every_schema(tmp_path):
    python("-m", "mixid.daemon.schemas", tmp_path)
    for name in SCHEMAS:
        assert json.loads((tmp_path / f"{name}.json").read_text(encoding="utf-8"))["properties"]


def test_the_example_module_prints_settings_that_load(tmp_path):
    text = python("-X", "utf8", "-m", "mixid.settings.example")
    assert "[engine]" in text and loaded(tmp_path, text) == mixid.Settings()


def test_the_released_example_loads_with_every_value_written_out(tmp_path):
    assert loaded(tmp_path, EXAMPLE_SETTINGS) == mixid.Settings()
    text = re.sub(r"(?m)^#(\w+ = )(?!\.\.\.)", r"\1", EXAMPLE_SETTINGS)
    written = dotted(tomllib.loads(text))
    found = dotted(loaded(tmp_path, text).model_dump(mode="json"))
    assert len(written) > 100 and {key: found[key] for key in written} == written


def test_the_released_keys_with_no_default_still_exist():
    text = re.sub(r"(?m)^#(\w+ = ).*", r"\g<1>0", EXAMPLE_SETTINGS)
    keys = set(dotted(tomllib.loads(text)))
    assert "mapping.command.override" in keys
    assert keys <= set(dotted(mixid.Settings().model_dump()))


@pytest.mark.parametrize("method", METHODS)
def test_the_estimators_keep_their_names(tmp_path, method):
    assert loaded(tmp_path, f'[estimator]\nmethod = "{method}"').estimator.method == method
