"""The examples in the README and under docs/ work as they are written, and the links resolve."""

import contextlib
import json
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from typing import NamedTuple

import pytest
from pydantic import ValidationError

from mixid import cli
from mixid.pipeline.profiles.file import read_profile
from mixid.remote.messages import PUBLISHED, Request, parse_request
from mixid.settings import load_settings
from mixid.simulator.xcp.a2l import write_a2l
from mixid.simulator.xcp.lock import key_for
from tests.support.parts import ROOT
from tests.support.xcp_loop import XcpRig

PAGES = {
    path.name: path.read_text(encoding="utf-8")
    for path in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
}
LEFT_OUT = "…"


class Example(NamedTuple):
    page: str
    line: int
    text: str

    def __str__(self):
        return f"{self.page}:{self.line}"


def found(pattern):
    examples = [
        Example(page, text.count("\n", 0, match.start()) + 1, match[1])
        for page, text in PAGES.items()
        for match in re.finditer(pattern, text)
    ]
    assert examples, pattern
    return examples


def blocks(language):
    return found(rf"(?ms)^ *```(?:{language})\n(.*?)^ *```")


def first_block(language, containing):
    return next(it.text for it in blocks(language) if re.search(containing, it.text))


def written(path, text):
    path.write_text(text, encoding="utf-8")
    return path


@pytest.mark.parametrize("example", blocks("toml"), ids=str)
def test_toml_loads(example, tmp_path):
    path = written(tmp_path / "example.toml", example.text)
    keys = tomllib.loads(example.text).keys()
    if "format" in keys:
        assert read_profile(path).coefficients
    else:
        assert load_settings(path).model_fields_set == keys


@pytest.mark.parametrize("path", sorted(ROOT.glob("docs/examples/*.toml")), ids=lambda it: it.name)
def test_an_example_file_loads(path):
    assert load_settings(path).model_fields_set == tomllib.loads(path.read_text("utf-8")).keys()


def test_the_xcp_example_identifies_the_virtual_ecu(tmp_path):
    example = first_block("toml", r"\[xcp\.command\]")
    settings = load_settings(written(tmp_path / "bench.toml", f"storage.folder = '.'\n{example}"))
    write_a2l(settings)
    rig = XcpRig(settings)
    rig.tick_s = 0.02
    try:
        rig.start()
        assert [(it.status, it.reason) for it in rig.finish()] == [("converged", None)] * 2
        assert rig.is_restored
    finally:
        rig.end()


def test_the_key_hook_prints_the_key(tmp_path):
    algorithm = f"from {key_for.__module__} import key_for\n"
    algorithm += "your_algorithm = lambda resource, seed: key_for(seed)\n"
    hook = written(tmp_path / "hook.py", algorithm + first_block("python", "seed"))
    seed = bytes([0, 1, 0xFE])
    printed = subprocess.check_output([sys.executable, hook, "1", seed.hex()], text=True)
    assert bytes.fromhex(printed) == key_for(seed)


def test_the_python_example_replays_a_log(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    written(tmp_path / "bench.toml", 'estimator.model = "basic"')
    shutil.copy(ROOT / "tests/data/v6_2000_50.log.gz", "run.log")
    exec(first_block("python", "mixid.replay"), names := {})
    assert [result.status for result in names["results"]] == ["converged"] * 2


def messages():
    """Each whole JSON object of a block, and each that a command line publishes."""
    for example in blocks("json"):
        for text in re.findall(r"(?ms)^\{.*?\}$(?=\n\{|\s*\Z)", example.text):
            yield example._replace(text=text)
    yield from found(r"mosquitto_pub .* -m '(.*)'")


def fitting(message):
    for name, model in PUBLISHED.items():
        with contextlib.suppress(ValidationError):
            model.model_validate_json(message)
            yield name


@pytest.mark.parametrize("example", list(messages()), ids=str)
def test_json_is_a_message(example):
    keys = json.loads(example.text).keys()
    if "action" in keys:
        assert isinstance(parse_request(example.text.encode()), Request)
        return
    whole = PUBLISHED.keys() if LEFT_OUT in example.text else fitting(example.text)
    known = (PUBLISHED[name].model_json_schema()["properties"] for name in whole)
    assert any(keys <= properties.keys() for properties in known)


def arguments_of(command):
    """The words after `mixid`, up to a comment, a redirection or the next command."""
    return shlex.split(re.split(r" [#>|&;]", command)[0].replace("\\", "/"))


def command_lines():
    for example in blocks("sh|bat"):
        text = re.sub(r"<([\w ]+)>", "placeholder", example.text.replace("\\\n", ""))
        start = r"(?:^|&& |\| |sudo |exec \w+ |(?:bin|Scripts)[/\\])"
        for match in re.finditer(rf"(?m){start}mixid (?=([a-z-].*))", text):
            yield example._replace(text=match[1])


def test_the_command_lines_are_accepted(capsys):
    parser, lines = cli._parser(), list(command_lines())
    assert len(lines) > 15
    for example in lines:
        try:
            parser.parse_args(arguments_of(example.text))
        except SystemExit:
            pytest.fail(f"{example}: mixid {example.text}: {capsys.readouterr().err}")


def test_the_commands_and_options_in_the_text_exist(capsys):
    """The text leaves out arguments, so each option is looked up in its command's help."""
    parser = cli._parser()
    for example in found(r"`mixid\s+([a-z][^`]*)`"):
        with pytest.raises(SystemExit) as ended:
            parser.parse_args([example.text.split()[0], "--help"])
        offered, named = (
            set(re.findall(r"--[\w-]+", text)) for text in (capsys.readouterr().out, example.text)
        )
        assert ended.value.code == 0 and named <= offered, f"{example}: mixid {example.text}"


def anchors_of(path):
    """A page's headings, as GitHub turns them into anchors."""
    prose = re.sub(r"(?ms)^```.*?^```", "", path.read_text(encoding="utf-8"))
    return {
        re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")
        for heading in re.findall(r"(?m)^#+ (.*)", prose)
    }


@pytest.mark.parametrize(
    "page", [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))], ids=lambda it: it.name
)
def test_the_links_lead_to_a_file_and_a_heading(page):
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", page.read_text(encoding="utf-8")):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        assert not anchor or anchor in anchors_of(target), link


def test_the_readme_leads_to_every_page():
    linked = set(re.findall(r"\]\(docs/(\w+\.md)", PAGES["README.md"]))
    assert linked == PAGES.keys() - {"README.md"}


def test_the_pages_that_the_source_names_exist():
    named = {
        name
        for folder in ("service", "drivers")
        for path in (ROOT / folder).rglob("*.py")
        for name in re.findall(r"docs/(\w+\.md)", path.read_text(encoding="utf-8"))
    }
    assert named and named <= PAGES.keys()
