"""The online estimator: the adaptive EKF, updated while the data arrive."""

from mixid.estimation.estimate import Estimate
from mixid.estimation.filter.problem import TooLittleData
from mixid.estimation.solution import Solution, solve, updated
from mixid.results.profile import Profile
from mixid.sampling.samples import Samples
from mixid.settings import Settings

MIN_INTERVAL_S = 0.5
FIRST_FULL_S = 4.0
"""The full model tells little before both paths have been excited."""
FULL_GROWTH, BASIC_GROWTH = 1.16, 1.05
"""Each update filters all data so far. Waiting until those have grown so much evens the load."""
FULL_SEARCH_GROWTH, BASIC_SEARCH_GROWTH = 2.0, 1.5
"""After so much growth the search starts afresh. In between it goes on from the known maxima."""


class Tracker:
    """Follows one bank through one run: says when an update is due, and makes it."""

    def __init__(self, settings: Settings, profile: Profile | None = None) -> None:
        self._settings, self._profile = settings, profile
        self._next_update_s, self._growth, self._search_growth = (
            (FIRST_FULL_S, FULL_GROWTH, FULL_SEARCH_GROWTH)
            if settings.estimator.uses_full_model
            else (MIN_INTERVAL_S, BASIC_GROWTH, BASIC_SEARCH_GROWTH)
        )
        self._next_search_s = 0.0
        self._last: Solution | None = None

    def is_due(self, length_s: float) -> bool:
        """Whether so long a run has enough new data for an update."""
        return length_s >= self._next_update_s

    def update(self, samples: Samples, length_s: float) -> Estimate | None:
        """The estimate after so long a run; None while the samples are too few for one."""
        self._next_update_s = max(length_s + MIN_INTERVAL_S, length_s * self._growth)
        try:
            if self._last and length_s < self._next_search_s:
                self._last = updated(self._last, samples)
            else:
                self._next_search_s = length_s * self._search_growth
                self._last = solve(samples, self._settings, self._profile)
        except TooLittleData:
            self._last = None
        return self._last.estimate if self._last else None
