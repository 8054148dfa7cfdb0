"""Learns a profile from several runs: which of them count, and the rounds that settle it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import PurePath
from typing import NamedTuple

from mixid.ecu.recording import Recording
from mixid.estimation.fit.gaussian import Gaussian
from mixid.estimation.profile import learning, trends
from mixid.estimation.profile.changes import Change, likeliest_change
from mixid.estimation.profile.learning import Lesson
from mixid.pipeline.evaluate import evaluate
from mixid.pipeline.replay import runs_in
from mixid.pipeline.run import Run
from mixid.results.amendments import as_recorded
from mixid.results.profile import Profile
from mixid.results.result import Origin, Result
from mixid.settings import Settings
from mixid_drivers.errors import InputError
from mixid_drivers.text import valid_unicode

MIN_RUNS = 3
"""Of fewer, none can be told to be the odd one."""
MAX_ODD_SHARE = 1 / 3
MAX_ROUNDS = 4
SETTLED_STDS = 0.5
"""A round that moves no coefficient further than this is the last."""


@dataclass(frozen=True)
class Candidate:
    """One run that is offered for learning: its results, and its signals if they are at hand."""

    name: str
    results: list[Result]
    signals: Run | None = None

    @property
    def run_id(self) -> str:
        return self.results[0].run_id


class Learnt(NamedTuple):
    """A profile, and how it came about."""

    profile: Profile
    used: list[Candidate]
    left_out: list[str]
    """A line for each run or bank, with the reason."""
    rounds: int


Refit = Callable[[list[Candidate], Profile], list[Candidate]]


def read_recording(path: str, settings: Settings) -> list[Candidate]:
    """Its runs, each fitted with no profile. Raises InputError."""
    source, found = valid_unicode(path), []
    for run in runs_in(Recording(path, settings), settings):
        results = as_recorded(evaluate(run, settings, Origin(source, run.digest())), path)
        found.append(Candidate(source, results, run if _has_values(results) else None))
    if len(found) == 1:
        return found
    return [replace(each, name=f"{source}, run {n}") for n, each in enumerate(found, 1)]


def with_recording(stored: Candidate, read: list[Candidate] | InputError) -> Candidate:
    """The run as its recording gives it, unless that is unreadable or stops short."""
    whole_s = max(result.duration_s or 0.0 for result in stored.results)
    for each in [] if isinstance(read, InputError) else reversed(read):
        if each.signals and each.signals.duration_s >= whole_s:
            return replace(each, name=stored.name)
    return stored


def refitted(candidate: Candidate, settings: Settings, profile: Profile) -> list[Result]:
    """The results of a run with signals, with the profile as its prior."""
    assert candidate.signals
    origin = Origin(candidate.results[0].source, candidate.run_id)
    return evaluate(candidate.signals, settings, origin, profile)


def learn_in_rounds(
    offered: Sequence[Candidate], settings: Settings, refit: Refit, *, is_by_time: bool = False
) -> Learnt:
    """Raises InputError if too few runs are sound, or if they are not of one bench.

    The runs are tested against each other only once the rounds have settled. Before that their
    evidence is too rough, and would show changes that are not there.
    """
    candidates, repeats = _distinct(offered)
    candidates, rounds = _settled(candidates, settings, refit)
    used, left_out = _select(candidates, settings, is_by_time)
    if len(used) < sum(bool(learning.lesson_of(each.results).results) for each in candidates):
        used, more = _settled(used, settings, refit)  # the odd runs have pulled at the others
        rounds += more - 1
    return Learnt(_profile_of(used, settings), used, repeats + left_out, rounds)


def _settled(
    candidates: list[Candidate], settings: Settings, refit: Refit
) -> tuple[list[Candidate], int]:
    """The runs as they are fitted together, and the rounds that this took.

    A run's evidence is linearised where its estimate lies. So each further round has `refit` fit
    the runs with the last profile, and learns afresh from those results.
    """
    before: Gaussian | None = None
    for rounds in range(1, MAX_ROUNDS):
        profile = _profile_of(candidates, settings)
        now = learning.coefficients_of(profile, settings.sensor)
        moved = max(abs(now.mean - before.mean) / now.std) if before else math.inf
        if moved < SETTLED_STDS or not (profile.results and any(s.signals for s in candidates)):
            return candidates, rounds
        again = iter(refit([each for each in candidates if each.signals], profile))
        candidates, before = [next(again) if each.signals else each for each in candidates], now
    return candidates, MAX_ROUNDS


def _profile_of(candidates: Sequence[Candidate], settings: Settings) -> Profile:
    return learning.learn((each for run in candidates for each in run.results), settings.sensor)


def _has_values(results: Sequence[Result]) -> bool:
    return any(result.parameters for result in results)


def _distinct(offered: Sequence[Candidate]) -> tuple[list[Candidate], list[str]]:
    """Each run once, with its signals if any copy has them, and a line for each other copy.

    A run is left out if any copy says that it is excluded.
    """
    # A daemon's recording is named after the run, while its replay gets an id from its readings.
    ids = {each.run_id for each in offered}
    stems = [(each.run_id, PurePath(each.results[0].source).name.split(".")[0]) for each in offered]
    aliases = {stem: run_id for run_id, stem in stems if stem in ids}
    excluded = {
        aliases.get(each.run_id, each.run_id): result.excluded
        for each in offered
        for result in each.results
        if result.excluded
    }
    kept: dict[str | int, Candidate] = {}
    repeats = []
    for index, candidate in enumerate(offered):
        run_id = aliases.get(candidate.run_id, candidate.run_id)
        if run_id in excluded:
            repeats.append(f"{candidate.name}: is excluded: {excluded[run_id]}")
            continue
        key = run_id if _has_values(candidate.results) else index  # empty runs all have one id
        if earlier := kept.get(key):
            repeats.append(f"{candidate.name}: is the same run as {earlier.name}")
        if not earlier or (candidate.signals and not earlier.signals):
            kept[key] = candidate
    return list(kept.values()), repeats


def _select(
    candidates: Sequence[Candidate], settings: Settings, is_by_time: bool
) -> tuple[list[Candidate], list[str]]:
    """The sound runs that agree with each other, and a line for all else."""
    left_out = [line for each in candidates for line in _flaws(each)]
    sound = [(s, lesson) for s in candidates if (lesson := learning.lesson_of(s.results)).results]
    start, count = trends.unlearnt(settings.sensor), len(sound)
    while len(sound) > 1:
        change, odd = _oddest(start, [lesson for _, lesson in sound], is_by_time)
        if not change.is_significant:
            break
        names = [sound[index][0].name for index in odd]
        is_outdated = is_by_time and odd.start == 0
        cause = "is from before a change" if is_outdated else "contradicts the rest"
        left_out += [f"{name}: {cause}: {change}" for name in names]
        del sound[odd.start : odd.stop]
        if not is_by_time and count - len(sound) > MAX_ODD_SHARE * count:
            raise InputError(
                f"the runs are not of one unchanged bench: in {_span(names)}, {change} as in the"
                " others; give only runs since the last change of a sensor or of the engine"
            )
    if len(sound) < MIN_RUNS:
        raise InputError(
            f"a profile needs {MIN_RUNS} sound runs, and there are {len(sound)}; record more, at"
            " different speeds and loads"
            + "".join(f". {line.rstrip('.')}" for line in left_out[:3])
        )
    return [candidate for candidate, _ in sound], left_out


def _span(names: Sequence[str]) -> str:
    return names[0] if len(names) == 1 else f"{names[0]} to {names[-1]}"


def _flaws(candidate: Candidate) -> list[str]:
    """Why a run's banks say nothing of the bench; once if that is the same for all."""
    causes = {}
    for result in candidate.results:
        if learning.lesson_of([result]).results:
            continue
        if result.bench_evidence:
            causes[result.bank] = "its bench_evidence is damaged"
        elif result.parameters and result.model != "full":
            causes[result.bank] = "is not a result of the full model; give its recording"
        else:
            causes[result.bank] = result.reason or "has no bench_evidence; give its recording"
    if len(causes) == len(candidate.results) and len(set(causes.values())) == 1:
        return [f"{candidate.name}: {causes.popitem()[1]}"]
    return [f"{candidate.name}, bank {bank}: {cause}" for bank, cause in causes.items()]


def _oddest(start: Gaussian, lessons: Sequence[Lesson], is_by_time: bool) -> tuple[Change, range]:
    """The run, or the runs on one side of a cut, that contradict the others most.

    Of two sides it is the earlier if the order is that of time, and else the smaller.
    """
    count = len(lessons)
    groups = [range(index, index + 1) for index in range(count)]
    for cut in range(2, count - 1):
        groups.append(range(cut) if is_by_time or cut <= count / 2 else range(cut, count))
    whole = learning.total(lessons).evidence

    def against_the_rest(group: range) -> tuple[Change, range]:
        own = learning.total(lessons[group.start : group.stop]).evidence
        return likeliest_change(start.given(whole.plus(own.scaled(-1))), own), group

    return max(map(against_the_rest, groups), key=lambda pair: pair[0].sigmas)
