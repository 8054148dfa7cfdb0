"""The streaming sampler and the online estimator, for one open run."""

from mixid.estimation.tracker import Tracker
from mixid.estimation.verdict import supported_parameters
from mixid.pipeline.activity import MIN_LEAD_S, Cells
from mixid.results.result import RunningEstimate
from mixid.sampling.layout import detect_layout
from mixid.sampling.sampler import Sampler
from mixid.sampling.series import Signals, between
from mixid.settings import Settings

_MIN_NEWS_S = 0.25


class OnlineEstimator:
    """Waits for the excitation, so that the settling of the engine is not fitted."""

    def __init__(self, settings: Settings, start_s: float) -> None:
        self.start_s = start_s
        self._settings = settings
        self._sampler: Sampler | None = None
        self._trackers: dict[int, Tracker] = {}
        self._fed_s = self._first_s = start_s
        self._estimates: list[RunningEstimate] = []

    def update(self, held: Signals, now_s: float) -> list[RunningEstimate]:
        """The estimates, given all of the run's readings so far."""
        if self._sampler is None:
            self._sampler = self._start(held, now_s)
        if self._sampler is None or now_s - self._fed_s < _MIN_NEWS_S:
            return self._estimates
        self._sampler.feed(between(held, self._fed_s, now_s), now_s)
        self._fed_s, self._estimates = now_s, []
        for bank, tracker in self._trackers.items():
            samples = self._sampler.samples(bank)
            if self._settings.warm_up.enabled:
                samples = samples.between(now_s - self._settings.warm_up.window_s, now_s)
            if estimate := tracker.update(samples, now_s - self._first_s):
                self._estimates.append(
                    RunningEstimate(
                        bank=bank,
                        samples=len(samples.firings.time_s) // samples.steps,
                        sample_time_s=samples.sample_time_s,
                        parameters=supported_parameters(estimate, self._settings.estimator.max_std),
                    )
                )
        return self._estimates

    def _start(self, held: Signals, now_s: float) -> Sampler | None:
        steps_s = Cells.of(held, self.start_s, now_s).steps_s()
        steps_s = steps_s[steps_s > self.start_s + MIN_LEAD_S]
        if not len(steps_s) and now_s < self.start_s + 5:
            return None
        self._fed_s = float(steps_s[0]) - MIN_LEAD_S if len(steps_s) else self.start_s + 1
        self._first_s = self._fed_s
        layout = detect_layout(between(held, self._fed_s), self._settings.engine)
        self._trackers = {bank: Tracker(self._settings) for bank in range(1, layout.banks + 1)}
        return Sampler(layout, self._settings.engine)
