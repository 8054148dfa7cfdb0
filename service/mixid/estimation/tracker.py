"""The online estimator: the adaptive EKF steps on while the data arrive."""

from mixid.estimation import adaptive_ekf
from mixid.estimation import filter as ekf
from mixid.estimation.ascent import ascend
from mixid.estimation.estimate import Estimate
from mixid.estimation.problem import Problem, TooLittleData
from mixid.estimation.search import CLOSE, cleaned
from mixid.estimation.uncertainty import covariance
from mixid.sampling.samples import Samples
from mixid.settings import Settings

MIN_INTERVAL_S = 0.5
MIN_GROWTH = 1.05
"""Each update filters all data so far, so updates thin out to keep the load constant."""
SEARCH_GROWTH = 1.8
"""The dead time and the film structure are searched afresh whenever the data grew so much."""
UNSURE_SEARCH_GROWTH = 1.3


class Tracker:
    """Follows one bank through one run."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._estimate: Estimate | None = None
        self._next_update_s = MIN_INTERVAL_S
        self._searched_s = 0.0

    def update(self, samples: Samples, length_s: float) -> Estimate | None:
        """The estimate after so long a run, once the samples are enough for one."""
        if length_s >= self._next_update_s:
            self._next_update_s = max(length_s + MIN_INTERVAL_S, length_s * MIN_GROWTH)
            try:
                self._estimate = self._advance(samples, length_s)
            except TooLittleData:
                self._estimate = None
        return self._estimate

    def _advance(self, samples: Samples, length_s: float) -> Estimate:
        known = self._estimate
        sure = known is not None and known.parameters(self._settings.estimator.max_std).c.determined
        growth = SEARCH_GROWTH if sure else UNSURE_SEARCH_GROWTH
        if known is None or length_s >= growth * self._searched_s:
            self._searched_s = length_s
            return adaptive_ekf.estimate(samples, self._settings)
        prior, model = known.fit.prior, known.fit.model
        problem = Problem.of(samples, model.theta[ekf.DEAD_TIME])
        fit = ascend(cleaned(problem, prior, model), passes=2, settled=CLOSE)
        return Estimate(fit, covariance(fit, [], samples.bus_errors))
