"""The pipeline on a recording."""

from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from mixid.ecu.recording import Recording
from mixid.pipeline.profiles.file import configured_profile, unused_note
from mixid.pipeline.profiles.final_pass import evaluate_checked, with_notes
from mixid.pipeline.run import Run
from mixid.pipeline.stream import Pipeline
from mixid.results.amendments import as_recorded
from mixid.results.profile import Profile
from mixid.results.result import Origin, Result
from mixid.settings import Settings
from mixid.signals import SignalBatch
from mixid_drivers.text import valid_unicode


def replay(
    path: str | Path,
    settings: Settings | None = None,
    on_progress: Callable[[float], object] | None = None,
) -> list[Result]:
    """The results of every run and bank in a recording. Raises InputError.

    `on_progress` is called with the share of the file that has been read.
    """
    settings = settings or Settings()
    return replay_with(configured_profile(settings), path, settings, on_progress)


def replay_with(
    profile: Profile | None,
    path: str | Path,
    settings: Settings,
    on_progress: Callable[[float], object] | None = None,
) -> list[Result]:
    """The same with a profile that has been read already."""
    recording = Recording(path, settings)

    def batches() -> Iterator[SignalBatch]:
        for batch in recording:
            yield batch
            if on_progress and recording.fraction_read is not None:
                on_progress(recording.fraction_read)

    results = identify(batches(), settings, valid_unicode(str(path)), profile)
    return with_notes(as_recorded(results, path), [*recording.notes, unused_note(settings)])


def identify(
    batches: Iterable[SignalBatch], settings: Settings, source: str, profile: Profile | None = None
) -> list[Result]:
    """The results of a whole stream of signals; one that holds no run gets the reason why."""
    results: list[Result] = []
    names: set[str] = set()
    for run in runs_in(batches, settings):
        name = run.digest()
        name += f"+{len(names)}" if name in names else ""
        names.add(name)
        results += evaluate_checked(run, settings, Origin(source, name), profile)
    return results


def runs_in(batches: Iterable[SignalBatch], settings: Settings) -> Iterator[Run]:
    """The runs of a whole stream, or else its leftover."""
    pipeline = Pipeline(settings)
    for batch in batches:
        yield from pipeline.feed(batch)
    yield from pipeline.finish()
    if leftover := pipeline.leftover():
        yield leftover
