"""Results that a release wrote open whole in every later one. Never regenerate the sample."""

import json

from mixid.cli import main
from mixid.results.load import read_results
from tests.support.parts import ROOT

STORED = ROOT / "tests" / "data" / "results_schema_1.jsonl"


def contains(found, stored):
    if isinstance(stored, dict):
        return all(key in found and contains(found[key], value) for key, value in stored.items())
    return found == stored


def test_schema_1_opens_whole():
    found = read_results([str(STORED)]).results
    for result, line in zip(found, STORED.read_text().splitlines(), strict=True):
        assert contains(json.loads(result.model_dump_json()), json.loads(line))


def test_schema_1_gives_maps_and_a_report(tmp_path):
    for command, name in (("export", "maps.dcm"), ("report", "report.html")):
        assert main([command, str(STORED), "--output", str(tmp_path / name)]) == 0
        assert "2000" in (tmp_path / name).read_text(errors="replace")
