"""Chooses the bench profile for each run, learns in a campaign, and gives up what no longer fits.

No I/O. All that it knows follows from the configured profile and the results so far, so a restart
rebuilds it from the store. A campaign is known by its runs sharing a command's id.
"""

import re
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from mixid.estimation.profile import learning
from mixid.estimation.profile.changes import WINDOWS, recent_change
from mixid.estimation.profile.learning import Lesson
from mixid.pipeline.profiles.file import unused_note
from mixid.pipeline.profiles.final_pass import LEARN_AGAIN, with_notes
from mixid.results.profile import Profile
from mixid.results.result import Result
from mixid.settings import Settings

GIVEN_UP = "no longer fits this bench, and is not used further"
"""These words in a stored result's notes tell a restarted daemon where learning began afresh."""
_GIVEN_UP_AFTER = re.compile(rf"{GIVEN_UP}: in the last (\d+)")


class Chosen(NamedTuple):
    """The open run has another profile than the last one had."""

    profile: Profile | None


class Unfit(NamedTuple):
    """The profile in use no longer fits. The configured one, if any, is given up with it."""

    sentence: str


class Outlived(NamedTuple):
    """The command in whose run a profile did not fit has been followed by another."""


ProfileEvent = Chosen | Unfit | Outlived


class _Taught(NamedTuple):
    run_id: str
    lesson: Lesson


class ProfileKeeper:
    """A single run gets the configured profile, and a campaign's run that plus the runs before it.

    What a campaign has learnt ends with it, since nobody tells mixid of a change of sensor.
    """

    def __init__(
        self,
        settings: Settings,
        configured: Profile | None = None,
        earlier: Iterable[Sequence[Result]] = (),
    ) -> None:
        """`earlier` holds the results of the latest runs, oldest first."""
        self._settings = settings
        self._configured = self.chosen = configured
        self._under_configured: deque[_Taught] = deque(maxlen=max(WINDOWS))
        self._campaign_id: str | None = None
        self._of_campaign: list[_Taught] = []
        self._excluded: frozenset[str] = frozenset()
        self._learnt: Profile | None = None
        self._unfit_command_id: str | None = None
        self._events: list[ProfileEvent] = []
        for results in earlier:
            self._remember(results)

    def choose(self, command_id: str | None) -> Profile | None:
        """The profile of the run that begins."""
        if self._unfit_command_id not in (None, command_id):
            self._unfit_command_id = None
            self._events.append(Outlived())
        return self._choose(self._profile_for(command_id))

    def conclude(self, evaluate: Callable[[Profile | None], list[Result]]) -> list[Result]:
        """The results of that run. If they show that its profile does not fit, without it."""
        results = evaluate(self.chosen)
        if sentence := self._misfit(results):
            self._configured = None
            self._unfit_command_id = results[0].command_id
            self._events.append(Unfit(sentence))
            results = with_notes(evaluate(self._choose(None)), [sentence])
        self._remember(results)
        return with_notes(results, [unused_note(self._settings)])

    def exclude(self, run_ids: frozenset[str]) -> None:
        """From now on these runs teach nothing, and all others do."""
        if run_ids != self._excluded:
            self._excluded = run_ids
            self._learn()

    def take_events(self) -> list[ProfileEvent]:
        """What has happened since the last call."""
        events, self._events = self._events, []
        return events

    def _choose(self, profile: Profile | None) -> Profile | None:
        if profile is not self.chosen:
            self.chosen = profile
            self._events.append(Chosen(profile))
        return profile

    def _profile_for(self, command_id: str | None) -> Profile | None:
        return self._learnt if command_id and command_id == self._campaign_id else self._configured

    def _remember(self, results: Sequence[Result]) -> None:
        """Begin to learn with a run only if it had the profile that it would be given now.

        So a campaign starts afresh after a misfit, and after a restart with another profile, which
        may have been learnt from these very runs.
        """
        if _mentions(results, GIVEN_UP):
            self._campaign_id = None
            self._under_configured.clear()
            if self._configured:  # it has been put back into use, or is a new one
                return
        lesson, command_id = learning.lesson_of(results), results[0].command_id
        if not lesson.results:
            return
        taught = _Taught(results[0].run_id, lesson)
        if command_id and command_id == self._campaign_id:
            self._of_campaign.append(taught)
        elif was_given(self._configured, results):
            self._campaign_id, self._of_campaign = command_id, [taught]
            self._under_configured.append(taught)
        else:
            self._campaign_id = None
            return
        self._learn()

    def _learn(self) -> None:
        self._learnt = self._configured
        if lessons := self._included(self._of_campaign):
            total = learning.total(lessons)
            self._learnt = learning.profile_of(total, self._settings.sensor, self._configured)

    def _included(self, taught: Iterable[_Taught]) -> list[Lesson]:
        return [lesson for run_id, lesson in taught if run_id not in self._excluded]

    def _misfit(self, results: Sequence[Result]) -> str | None:
        lesson = learning.lesson_of(results)
        if self.chosen is None or not lesson.results:
            return None
        is_learning = self.chosen is not self._configured
        before = self._included(self._of_campaign if is_learning else self._under_configured)
        start = learning.as_stated(self._configured, self._settings.sensor)
        # With no profile to start from, only a campaign's earlier runs can be contradicted.
        least_before = 0 if self._configured else 1
        found = recent_change(start, [*before, lesson], is_learning, least_before)
        if found is None:
            return None
        change, runs = found
        name = (self._configured or self.chosen).id
        sentence = (
            f"The profile {name} {GIVEN_UP}: in the last {runs} run(s) up to"
            f" {results[0].run_id}, {change}."
        )
        if runs > 1:
            sentence += " Repeat those of them that name a profile."
        if self._configured:
            return f"{sentence} {LEARN_AGAIN}"
        return f"{sentence} The campaign learns afresh."


def unchanged_stretches(runs: Iterable[list[Result]]) -> list[list[list[Result]]]:
    """A campaign's runs, split wherever it gave up its profile and learnt afresh.

    The runs just before that, in which the change showed, belong to neither side.
    """
    stretches: list[list[list[Result]]] = [[]]
    for run in runs:
        if given_up := _GIVEN_UP_AFTER.search(" ".join(run[0].notes)):
            del stretches[-1][max(len(stretches[-1]) + 1 - int(given_up[1]), 0) :]
            stretches.append([])
        stretches[-1].append(run)
    return list(filter(None, stretches))


def was_given(profile: Profile | None, results: Sequence[Result]) -> bool:
    """A run that goes without the profile that it was given names that in a note."""
    if profile is None:
        return not any(result.profile for result in results)
    return any(result.profile == profile.id for result in results) or _mentions(results, profile.id)


def _mentions(results: Sequence[Result], words: str) -> bool:
    return any(words in note for result in results for note in result.notes)
