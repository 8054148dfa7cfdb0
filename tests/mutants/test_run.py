"""How `make mutants` judges what mutmut found. mutmut itself does not run here."""

import ast
from collections import Counter

import pytest

from tests.mutants import run

ORIGINAL = 'def rule(x):\n    return "Too hot." if x > 1 and mode(x) == "on" else None'
NAME = "mixid.procedure.guard.xǁGuardǁrule__mutmut_1"


@pytest.mark.parametrize(
    ("old", "new", "change"),
    [
        ("x > 1", "x >= 1", "x > 1 -> x >= 1"),
        ("x > 1", "x > 2", "x > 1 -> x > 2"),
        ("mode(x)", "mode(None)", "mode(x) -> mode(None)"),
        ('"on"', '"XXonXX"', "mode(x) == 'on' -> mode(x) == 'XXonXX'"),
        ("Too hot.", "XXToo hot.XX", None),
    ],
)
def test_a_mutant_is_described_by_its_change_unless_it_only_rewords(monkeypatch, old, new, change):
    sources = {"orig": ORIGINAL, "1": ORIGINAL.replace(old, new)}
    trees = {f"xǁGuardǁrule__mutmut_{key}": ast.parse(s).body[0] for key, s in sources.items()}
    monkeypatch.setattr(run, "functions_in", lambda module: trees)
    assert run.describe(NAME) == (change and f"procedure.guard Guard.rule: {change}")


@pytest.mark.parametrize(
    ("statuses", "survivors", "reasons", "problem"),
    [
        ({NAME: "survived"}, "a", "a", []),
        ({NAME: "survived"}, "aa", "a", ["Survived with no reason"]),
        ({NAME: "killed"}, "", "a", ["Has a reason, but is no survivor"]),
        ({NAME: "not checked"}, "", "", ["Neither killed nor survived"]),
        ({}, "", "", ["No mutant was made of procedure.guard"]),
    ],
)
def test_only_a_whole_run_with_a_reason_for_each_survivor_passes(
    statuses, survivors, reasons, problem
):
    found = run.problems(statuses, Counter(survivors), Counter(reasons), ["procedure.guard"])
    assert [line.partition(":")[0] for line in found] == problem


def test_the_rules_to_mutate_exist():
    for module, functions in run.RULES.items():
        source = (run.ROOT / "service/mixid" / f"{module.replace('.', '/')}.py").read_text("utf-8")
        assert [name for name in functions if name != "*" and f"def {name}(" not in source] == []
