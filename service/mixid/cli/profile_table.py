"""Prints what `mixid learn` has learnt."""

import itertools
import math
import sys
from collections.abc import Iterator
from pathlib import Path

from mixid.cli.output import STANDARD_OUTPUT
from mixid.estimation.profile import trends
from mixid.pipeline.profiles.learn import Learnt
from mixid.results.profile import Coefficient
from mixid.sampling.samples import MID_MAP
from mixid_drivers.text import encodable, printable
from mixid_drivers.toml_text import toml_string


def print_learnt(learnt: Learnt, output_name: str) -> None:
    """On standard output, unless the profile itself went there."""
    stream = sys.stderr if output_name == STANDARD_OUTPUT else sys.stdout
    lines = list(_lines(learnt))
    if output_name != STANDARD_OUTPUT:
        setting = toml_string(str(Path(output_name).absolute()))
        lines += ["", f"Wrote {printable(output_name)}. To use it, add to the settings:"]
        lines += ["  [estimator]", f"  profile = {setting}"]
    print(encodable("\n".join(lines), stream.encoding or "utf-8"), file=stream)


def _lines(learnt: Learnt) -> Iterator[str]:
    profile = learnt.profile
    yield (
        f"Profile {profile.id}, from {profile.results} results of {len(learnt.used)} runs, in"
        f" {learnt.rounds} round(s). At {MID_MAP.speed_rpm:g} rpm and {MID_MAP.load_pct:g}% load:"
    )
    banks = {f"bank_{each.bank}" for run in learnt.used for each in run.results}
    shown = [each for each in profile.coefficients if each.term in {"level", trends.SLOPE, *banks}]
    for name, terms in itertools.groupby(shown, lambda each: each.parameter):
        yield f"  {name:<25}{';  '.join(map(_cell, terms))}"
    odds = profile.cylinder_log_odds
    structure = "cylinder" if odds > 0 else "bank"
    yield f"  {'film per':<25}{structure} ({1 / (1 + math.exp(-abs(odds))):.1%} likely)"


def _cell(coefficient: Coefficient) -> str:
    """A value to the two leading digits of its error bar."""
    decimals = max(1 - math.floor(math.log10(coefficient.std)), 0)
    number = f"{coefficient.value:.{decimals}f} ± {coefficient.std:.{decimals}f}"
    if coefficient.term == trends.SLOPE:
        return f"slope {number}"
    return (
        number if coefficient.term == "level" else f"{coefficient.term.replace('_', ' ')} {number}"
    )
