"""Estimates a campaign's early runs again from their recordings, with what its other runs taught.

All that it needs are the stored results and the recordings, so it can be cut short at any moment
and begun again.
"""

import logging
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from mixid.daemon.profiles import unchanged_stretches, was_given
from mixid.ecu.recording import Recording
from mixid.estimation.profile import learning
from mixid.pipeline.profiles.final_pass import evaluate_checked
from mixid.pipeline.replay import runs_in
from mixid.results.profile import Profile
from mixid.results.result import Origin, Result
from mixid.settings import Settings
from mixid_drivers.errors import InputError
from mixid_drivers.recordings import recording_of

EARLY_SHARE = 2 / 3
"""A run that converged with more than this share of the others behind it has little to gain."""
ID_SUFFIX = "-refined"
_KEPT = ("set_point", "time", "comment", "excluded", "amended")

log = logging.getLogger(__name__)


class Refined(NamedTuple):
    """A run's new results, and the profile that they were estimated with."""

    results: list[Result]
    profile: Profile


def refinements(
    stored: Sequence[Result], settings: Settings, configured: Profile | None, recordings: Path
) -> Iterator[Refined]:
    """Of a campaign's results, oldest first. A run that has been refined already is passed over."""
    for first, profile in _early_runs(stored, settings, configured):
        try:
            yield Refined(_estimated_again(first, settings, profile, recordings), profile)
        except InputError as error:
            log.warning("run %s keeps its first results: %s", first[0].run_id, error)
        except Exception:  # One run must not cost the others their turn.
            log.exception("run %s keeps its first results", first[0].run_id)


def _early_runs(
    stored: Sequence[Result], settings: Settings, configured: Profile | None
) -> Iterator[tuple[list[Result], Profile]]:
    """Each with the profile of the others. Only first results teach, so a restart changes none."""
    done = {result.run_id for result in stored if result.supersedes}
    by_run: dict[str, list[Result]] = {}
    for result in stored:
        if not result.supersedes and result.parameters:
            by_run.setdefault(result.run_id, []).append(result)
    for runs in unchanged_stretches(by_run.values()):
        lessons = [learning.lesson_of(it for it in run if not it.excluded) for run in runs]
        # A profile that was configured later may have been learnt from these very runs.
        start = configured if was_given(configured, runs[0]) else None
        for index, run in enumerate(runs):
            others = learning.total([*lessons[:index], *lessons[index + 1 :]])
            known = sum(lesson.results for lesson in lessons[:index])
            is_converged = all(result.status == "converged" for result in run)
            is_early = known < others.results * (EARLY_SHARE if is_converged else 1)
            if is_early and run[0].run_id not in done:
                yield run, learning.profile_of(others, settings.sensor, start)


def _estimated_again(
    first: Sequence[Result], settings: Settings, profile: Profile, recordings: Path
) -> list[Result]:
    """Raises InputError if the new results would rest on less than the first."""
    origin = Origin(first[0].source, first[0].run_id, first[0].command_id)
    path = recording_of(recordings, origin.run_id)
    if path is None:
        raise InputError("its recording is gone; raise storage.max_recordings_mb")
    *_, run = runs_in(Recording(path, settings), settings)
    again = {result.bank: result for result in evaluate_checked(run, settings, origin, profile)}
    for old in first:
        new = again.get(old.bank)
        if not (new and new.parameters) or (new.duration_s or 0) < 0.99 * (old.duration_s or 0):
            raise InputError(f"{path} does not hold the whole run")
    if not any(result.profile for result in again.values()):
        raise InputError("the profile of the other runs does not fit it")
    return [
        again[old.bank].model_copy(
            update={"id": old.id + ID_SUFFIX, "supersedes": old.id}
            | {key: getattr(old, key) for key in _KEPT}
        )
        for old in first
    ]
