"""The online estimator: the adaptive EKF, updated while the data arrive."""

from mixid.estimation import basic_model, full_model
from mixid.estimation.estimate import Estimate
from mixid.estimation.filter.problem import TooLittleData
from mixid.results.profile import Profile
from mixid.sampling.samples import Samples
from mixid.settings import Settings

MIN_INTERVAL_S = 0.5


class Tracker:
    """Follows one bank through one run: says when an update is due, and has the model make it.

    Each update filters all data so far, so it waits until those have grown by the model's `GROWTH`,
    which evens the load. A model searches afresh for the dead time and the film structure whenever
    they have grown by its `SEARCH_GROWTH`, and otherwise goes on from its last estimate.
    """

    def __init__(self, settings: Settings, profile: Profile | None = None) -> None:
        is_full = settings.estimator.uses_full_model
        self._model = _FullTracker(settings, profile) if is_full else _BasicTracker(settings)
        self._next_update_s = self._model.FIRST_S

    def is_due(self, length_s: float) -> bool:
        """Whether so long a run has enough new data for an update."""
        return length_s >= self._next_update_s

    def update(self, samples: Samples, length_s: float) -> Estimate | None:
        """The estimate after so long a run; None while the samples are too few for one."""
        self._next_update_s = max(length_s + MIN_INTERVAL_S, length_s * self._model.GROWTH)
        try:
            return self._model.update(samples, length_s)
        except TooLittleData:
            self._model.last = None
            return None


class _FullTracker:
    FIRST_S = 4.0
    """The full model is costly, and tells little before both paths have been excited."""
    GROWTH = 1.16
    SEARCH_GROWTH = 2.0

    def __init__(self, settings: Settings, profile: Profile | None) -> None:
        self._settings, self._profile = settings, profile
        self._searched_s = 0.0
        self.last: full_model.Solution | None = None

    def update(self, samples: Samples, length_s: float) -> Estimate:
        if self.last is None or length_s >= self.SEARCH_GROWTH * self._searched_s:
            self._searched_s = length_s
            self.last = full_model.solve(samples, self._settings, self._profile)
        else:
            self.last = full_model.updated(self.last, samples)
        return self.last.estimate


class _BasicTracker:
    FIRST_S = MIN_INTERVAL_S
    GROWTH = 1.05
    SEARCH_GROWTH = 1.8
    UNSURE_SEARCH_GROWTH = 1.3
    """While c is not determined. This model's search is cheap."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._searched_s = 0.0
        self.last: Estimate | None = None

    def update(self, samples: Samples, length_s: float) -> Estimate:
        if self.last is None or length_s >= self._search_growth(self.last) * self._searched_s:
            self._searched_s = length_s
            self.last = basic_model.estimate(samples, self._settings)
        else:
            self.last = basic_model.updated(self.last, samples)
        return self.last

    def _search_growth(self, last: Estimate) -> float:
        is_sure = last.parameters(self._settings.estimator.max_std).c.determined
        return self.SEARCH_GROWTH if is_sure else self.UNSURE_SEARCH_GROWTH
