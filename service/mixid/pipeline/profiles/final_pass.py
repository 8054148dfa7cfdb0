"""The final pass with a profile that may no longer fit the bench."""

from collections.abc import Iterable, Sequence

from mixid.estimation.profile import learning
from mixid.estimation.profile.changes import Change, likeliest_change
from mixid.pipeline.evaluate import evaluate
from mixid.pipeline.run import Run
from mixid.results.load import distinct
from mixid.results.profile import Profile
from mixid.results.result import Origin, Result
from mixid.settings import Settings

LEARN_AGAIN = "After a change of a sensor or of the engine, learn a new profile."


def evaluate_checked(
    run: Run, settings: Settings, origin: Origin, profile: Profile | None
) -> list[Result]:
    """The results of a run, without the profile if its banks together speak against that."""
    results = evaluate(run, settings, origin, profile)
    if profile is None or not any(result.profile for result in results):
        return results
    change = change_from(profile, results, settings)
    if not change.is_suspected:
        return results
    note = f"The profile {profile.id} does not fit this run, and was not used: {change}."
    return with_notes(evaluate(run, settings, origin), [f"{note} {LEARN_AGAIN}"])


def change_from(profile: Profile, results: Iterable[Result], settings: Settings) -> Change:
    """The likeliest change of the bench between a profile and all these results."""
    known = learning.as_stated(profile, settings.sensor)
    return likeliest_change(known, learning.lesson_of(results).evidence)


def misfit_of(profile: Profile, results: Sequence[Result], settings: Settings) -> str | None:
    """A sentence if the results together show that the profile no longer fits."""
    change = change_from(profile, distinct(results).results, settings)
    if not change.is_significant:
        return None
    return f"The profile {profile.id} no longer fits this bench: over these runs, {change}."


def with_notes(results: list[Result], notes: Iterable[str | None]) -> list[Result]:
    """The results with further notes, as far as there are any."""
    more = [note for note in notes if note]
    return [result.model_copy(update={"notes": (*result.notes, *more)}) for result in results]
