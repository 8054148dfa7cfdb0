"""The pipeline on a recording."""

from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from mixid.mapping.recording import Recording
from mixid.pipeline.evaluate import evaluate
from mixid.pipeline.pipeline import Pipeline
from mixid.pipeline.run import Run
from mixid.results.result import Origin, Result
from mixid.settings import Settings
from mixid.signals import SignalBatch


def replay(
    path: str | Path,
    settings: Settings | None = None,
    on_progress: Callable[[float], object] | None = None,
) -> list[Result]:
    """The results of every run and bank in a recording. Raises InputError.

    `on_progress` is called with the share of the file that has been read.
    """
    settings = settings or Settings()
    recording = Recording(path, settings)

    def batches() -> Iterator[SignalBatch]:
        for batch in recording:
            yield batch
            if on_progress and recording.fraction_read is not None:
                on_progress(recording.fraction_read)

    results = identify(batches(), settings, str(path))
    return [
        result.model_copy(update={"notes": (*result.notes, *recording.notes)}) for result in results
    ]


def identify(batches: Iterable[SignalBatch], settings: Settings, source: str) -> list[Result]:
    """The results of a whole stream of signals; one that holds no run gets the reason why."""
    results: list[Result] = []
    names: set[str] = set()
    for run in runs_in(batches, settings):
        name = run.digest()
        name += f"+{len(names)}" if name in names else ""
        names.add(name)
        results += evaluate(run, settings, Origin(source, name))
    return results


def runs_in(batches: Iterable[SignalBatch], settings: Settings) -> Iterator[Run]:
    """The runs of a whole stream, or else its leftover."""
    pipeline = Pipeline(settings)
    for batch in batches:
        yield from pipeline.feed(batch)
    yield from pipeline.finish()
    if leftover := pipeline.leftover():
        yield leftover
