"""`make mutants`: mutates the safety and verdict rules, and fails on an unexplained survivor.

mutmut changes one operator, number or argument at a time, and runs the tests that
`[tool.mutmut]` in pyproject.toml selects. A mutant that passes them needs either a new test or a
reason in survivors.toml. One kind needs neither: a mutant that only rewords a message, by
changing a string that has a space in it. mutmut does not change a module's constants, so the tests
state each limit as a number of their own.

Arguments narrow the run to some of RULES, as in `make mutants RULES=procedure.guard`.
"""

import ast
import fnmatch
import functools
import os
import re
import shutil
import subprocess
import sys
import time
import tomllib
from collections import Counter
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
WORK = ROOT / "build" / "mutants"
SURVIVORS = Path(__file__).with_name("survivors.toml")

RULES = {
    "procedure.guard": ["*"],
    "model.compensation": ["flaw", "_zeros_within"],
    "procedure.conditions": ["*"],
    "procedure.history": ["*"],
    "procedure.abort_rules": ["*"],
    "procedure.moves": ["*"],
    "procedure.lean_shift": ["*"],
    "procedure.layout": ["*"],
    "procedure.gains": ["*"],
    "procedure.response": ["*"],
    "procedure.machine": ["*"],
    "procedure.proof.load_steps": ["_check_sensors", "_check_not_frozen"],
    "ecu.xcp.originals": ["*"],
    "ecu.xcp.journal_format": ["*"],
    "ecu.xcp.custody": ["*"],
    "ecu.xcp.memory": ["*"],
    "ecu.xcp.writer": ["write"],
    "sampling.frozen": ["*"],
    "pipeline.sensors": ["*"],
    "estimation.checks.verdict": ["*"],
    "estimation.checks.verification": ["*"],
}
"""The modules of mixid to mutate, each with its functions."""
KILLED = ("killed", "timeout")
SURVIVED = ("survived", "no tests")
FUNCTION = ast.FunctionDef | ast.AsyncFunctionDef
QUOTED = ast.stmt | ast.Call | ast.Compare | ast.BinOp | ast.BoolOp | ast.IfExp | ast.arguments
"""A mutant is described by the smallest such node around its change."""


def run_mutmut(modules):
    """Each mutant's status by its name, from a fresh run."""
    # mutmut takes a file's path below src/ as its module's name, so it works on such a copy.
    shutil.rmtree(WORK, ignore_errors=True)
    ignore = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "service" / "mixid", WORK / "src" / "mixid", ignore=ignore)
    for folder in ("tests", "bench"):
        shutil.copytree(ROOT / folder, WORK / folder, ignore=ignore)
    files = [f"src/mixid/{module.replace('.', '/')}.py" for module in modules]
    for file in files:
        (WORK / file).write_text(with_plain_getters((WORK / file).read_text("utf-8")), "utf-8")
    config = (ROOT / "pyproject.toml").read_text("utf-8")
    config = config.replace("[tool.mutmut]\n", f"[tool.mutmut]\nonly_mutate = {files}\n")
    (WORK / "pyproject.toml").write_text(config, "utf-8")

    mutmut = [sys.executable, "-m", "mutmut"]
    names = [f"mixid.{module}.x*{name}__mutmut_*" for module in modules for name in RULES[module]]
    # Every mutant starts pytest anew, and plugins would take most of that time.
    env = os.environ | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1", "OPENBLAS_NUM_THREADS": "1"}
    log = WORK / "mutmut.log"
    print(f"Running mutmut, which takes some minutes. Its output is in {log.relative_to(ROOT)}.")
    with log.open("w") as output:
        command = [*mutmut, "run", "--max-children", "1", *names]
        if subprocess.run(command, cwd=WORK, env=env, stdout=output, stderr=output).returncode:
            sys.exit("mutmut failed; see its output.")
    listing = subprocess.check_output([*mutmut, "results", "--all", "true"], cwd=WORK, text=True)
    statuses = dict(line.strip().split(": ") for line in listing.splitlines())
    return {name: status for name, status in statuses.items() if is_selected(name, names)}


def with_plain_getters(source):
    """Each property's body as a method, because mutmut leaves decorated functions alone."""
    getter = r"\1 = property(lambda self: self.\1_getter())\n    def \1_getter("
    return re.sub(r"@property\n    def (\w+)\(", getter, source)


def is_selected(name, patterns):
    return any(fnmatch.fnmatchcase(name, pattern) for pattern in patterns)


@functools.cache
def functions_in(module):
    """The functions of a mutated module. mutmut keeps each mutant there beside its original."""
    path = WORK / "mutants" / "src" / f"{module.replace('.', '/')}.py"
    nodes = ast.walk(ast.parse(path.read_text("utf-8")))
    return {node.name: node for node in nodes if isinstance(node, FUNCTION)}


def differences(old, new):
    """The pairs of nodes that enclose the one change between two trees, from the outside in."""
    yield old, new
    children = [list(ast.iter_child_nodes(node)) for node in (old, new)]
    if type(old) is type(new) and len(children[0]) == len(children[1]):
        changed = [(a, b) for a, b in zip(*children, strict=True) if ast.dump(a) != ast.dump(b)]
        if len(changed) == 1:
            yield from differences(*changed[0])


def describe(name):
    """A mutant as `module function: old -> new`, or None if it only rewords a message.

    Unlike mutmut's numbers, this text stays the same when other lines change.
    """
    module, _, mutant = name.rpartition(".")
    function = mutant.partition("__mutmut_")[0]
    functions = functions_in(module)
    pairs = list(differences(functions[f"{function}__mutmut_orig"], functions[mutant]))
    if all(is_wording(node) for node in pairs[-1]):
        return None
    old, new = next(pair for pair in reversed(pairs) if all(isinstance(n, QUOTED) for n in pair))
    if isinstance(old, ast.Match):
        kept = [ast.dump(case) for case in new.cases]
        (dropped,) = (case for case in old.cases if ast.dump(case) not in kept)
        change = f"{first_line(dropped)} -> nothing"
    else:
        change = f"{first_line(old)} -> {first_line(new)}"
    place = function.removeprefix("x_").removeprefix("xǁ").replace("ǁ", ".")
    return f"{module.removeprefix('mixid.')} {place}: {change}"


def is_wording(node):
    return isinstance(node, ast.Constant) and isinstance(node.value, str) and " " in node.value


def first_line(node):
    return ast.unparse(node).strip().splitlines()[0]


def excused(modules):
    """The survivors of these modules that have a reason."""
    groups = tomllib.loads(SURVIVORS.read_text("utf-8"))["survivors"]
    listed = (mutant for group in groups if group["reason"].strip() for mutant in group["mutants"])
    return Counter(mutant for mutant in listed if mutant.split()[0] in modules)


def problems(statuses, survivors, reasons, modules):
    """Why the run fails. `survivors` and `reasons` count the mutants by their description."""
    mutated = {name.removeprefix("mixid.").rpartition(".")[0] for name in statuses}
    odd = {name: status for name, status in statuses.items() if status not in KILLED + SURVIVED}
    return [
        *(f"No mutant was made of {module}" for module in modules if module not in mutated),
        *(f"Neither killed nor survived: {name} ({status})" for name, status in odd.items()),
        *(f"Survived with no reason: {mutant}" for mutant in (survivors - reasons).elements()),
        *(f"Has a reason, but is no survivor: {each}" for each in (reasons - survivors).elements()),
    ]


def main(modules):
    if unknown := set(modules) - set(RULES):
        sys.exit(f"Not among the rules: {', '.join(unknown)}. Choose from {', '.join(RULES)}.")
    started_s = time.monotonic()
    statuses = run_mutmut(modules)
    survivors = Counter(describe(name) for name, status in statuses.items() if status in SURVIVED)
    reworded, reasons = survivors.pop(None, 0), excused(modules)
    found = problems(statuses, survivors, reasons, modules)
    counts = Counter(statuses.values())
    print(
        *found,
        f"{len(statuses)} mutants in {time.monotonic() - started_s:.0f} s:"
        f" {counts['killed']} killed, {counts['timeout']} killed by a time-out,"
        f" {reworded} only reword a message, {(survivors & reasons).total()} survive with a reason,"
        f" {(survivors - reasons).total()} with none.",
        sep="\n",
    )
    return int(bool(found))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:] or list(RULES)))
