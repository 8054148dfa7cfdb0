"""What to tell the user about a profile that has just been learnt."""

import contextlib
from collections.abc import Iterator

from mixid.pipeline.profiles.file import read_profile, why_unusable
from mixid.pipeline.profiles.final_pass import misfit_of
from mixid.pipeline.profiles.learn import Learnt
from mixid.settings import Settings
from mixid_drivers.errors import InputError

MIN_SPREAD = 1.25
"""The ratio of the highest speed or load to the lowest below which no trend shows."""


def remarks_on(learnt: Learnt, settings: Settings) -> Iterator[str]:
    """What the user should know about the runs, and about the settings' own profile."""
    results = [result for run in learnt.used for result in run.results if result.bench_evidence]
    for name, key in (("speed", "speed_rpm"), ("load", "load_pct")):
        values = [getattr(result, key) or 0.0 for result in results]
        if max(values) < MIN_SPREAD * min(values):
            yield f"the runs hardly differ in {name}, so the profile helps less at another"
    if learnt.rounds == 1:
        yield "results allow one round only; recordings give a better profile"
    estimator = settings.estimator
    if unusable := why_unusable(estimator):
        yield unusable
    with contextlib.suppress(InputError):  # it may be the very file that is yet to be written
        old = estimator.profile and read_profile(estimator.profile)
        if old and (misfit := misfit_of(old, results, settings)):
            yield misfit
