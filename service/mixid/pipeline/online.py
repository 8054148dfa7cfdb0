"""The streaming sampler and the online estimator, for one open run."""

from mixid.estimation.checks.assessment import running_parameters
from mixid.estimation.checks.verdict import essential
from mixid.estimation.estimate import Estimate
from mixid.estimation.filling import fill_time_s
from mixid.estimation.tracker import Tracker
from mixid.opinions.compensation import doubt_pct
from mixid.pipeline.bank import sharing_evidence
from mixid.pipeline.operating_point import operating_point, placed
from mixid.results.profile import Profile
from mixid.results.result import Parameters, RunningEstimate
from mixid.sampling.firing_order import detect_layout
from mixid.sampling.manifold import segment_means
from mixid.sampling.recovery.banks import with_banks
from mixid.sampling.sampler import Sampler
from mixid.sampling.samples import Samples
from mixid.sampling.series import Signals, between
from mixid.sampling.steps import MIN_LEAD_S, Bins
from mixid.settings import Settings
from mixid.signals import air_signal

_MIN_NEWS_S = 0.25


class OnlineEstimator:
    """Waits for the excitation, so that the settling of the engine is not fitted."""

    def __init__(self, settings: Settings, start_s: float, profile: Profile | None) -> None:
        self._profile = profile
        self.start_s = start_s
        self._settings = settings
        self._sampler: Sampler | None = None
        self._lacks_bank = False
        self._trackers: dict[int, Tracker] = {}
        self._fed_s = self._first_s = start_s
        self.estimates: list[RunningEstimate] = []

    def is_due(self, now_s: float) -> bool:
        """Whether it is time for `update`."""
        if self._sampler is None:
            return True
        is_due = any(tracker.is_due(now_s - self._first_s) for tracker in self._trackers.values())
        return is_due and now_s - self._fed_s >= _MIN_NEWS_S

    def update(self, held: Signals, now_s: float) -> list[RunningEstimate]:
        """The estimates, given all of the run's readings so far."""
        if self._sampler is None:
            self._sampler = self._start(held, now_s)
        if self._sampler is None or not self.is_due(now_s):
            return self.estimates
        if not self._lacks_bank:
            self._sampler.feed(between(held, self._fed_s, now_s), now_s)
        self._fed_s, length_s = now_s, now_s - self._first_s
        banks, found, used = {}, {}, between(held, self._first_s, now_s)
        if self._lacks_bank:
            self._sampler = self._sampler_with_banks(used, now_s, self._sampler)
        point = operating_point(used, self._settings.engine)
        manifold = segment_means(used, self._sampler.layout)
        for bank, tracker in self._trackers.items():
            samples = placed(self._sampler.samples(bank), point, bank, manifold)
            if self._settings.warm_up.enabled:
                samples = samples.between(now_s - self._settings.warm_up.window_s, now_s)
            if estimate := tracker.update(samples, length_s):
                banks[bank], found[bank] = samples, estimate
        self.estimates = [
            self._running(bank, banks[bank], estimate)
            for bank, estimate in (
                sharing_evidence(found, banks) if len(found) == 2 else found
            ).items()
        ]
        return self.estimates

    def _running(self, bank: int, samples: Samples, estimate: Estimate) -> RunningEstimate:
        advance_s, advance_std_s = estimate.advance_s()
        parameters = running_parameters(estimate, self._settings.estimator.max_std)
        fill_s = fill_time_s(estimate.fit.problem) if samples.is_by_pressure else None
        may_end = _may_end(estimate, parameters)
        return RunningEstimate(
            bank=bank,
            samples=len(samples.firings.time_s) // samples.steps,
            sample_time_s=samples.sample_time_s,
            parameters=parameters,
            injection_lead_s=advance_s,
            injection_lead_std_s=advance_std_s,
            manifold_fill_s=fill_s,
            compensation_doubt_pct=doubt_pct(estimate, fill_s) if may_end else None,
        )

    def _start(self, held: Signals, now_s: float) -> Sampler | None:
        steps_s = Bins.of(held, self.start_s, now_s).steps_s()
        steps_s = steps_s[steps_s > self.start_s + MIN_LEAD_S]
        if not len(steps_s) and now_s < self.start_s + 5:
            return None
        self._fed_s = float(steps_s[0]) - MIN_LEAD_S if len(steps_s) else self.start_s + 1
        self._first_s = self._fed_s
        layout = detect_layout(between(held, self._fed_s), self._settings.engine)
        if self._settings.estimator.why_unfit(air_signal(layout.periods_s)):
            return None
        self._lacks_bank = layout.lacks_bank and not layout.cylinders % 2
        self._start_trackers(layout.banks)
        return Sampler(layout, self._settings.engine, self._settings.mapping.polled_marks)

    def _start_trackers(self, banks: int) -> None:
        self._trackers = {
            bank: Tracker(self._settings, self._profile) for bank in range(1, banks + 1)
        }

    def _sampler_with_banks(self, used: Signals, now_s: float, last: Sampler) -> Sampler:
        """Samples all again, since it takes some seconds of steps to tell which bank fires."""
        engine, warm_up = self._settings.engine, self._settings.warm_up
        if warm_up.enabled:
            used = between(used, now_s - 2 * warm_up.window_s)
        used = with_banks(used, detect_layout(used, engine))
        sampler = Sampler(detect_layout(used, engine), engine, self._settings.mapping.polled_marks)
        sampler.feed(used, now_s)
        if (
            sampler.layout.has_marks != last.layout.has_marks
        ):  # the last estimates do not carry over
            self._start_trackers(len(self._trackers))
        return sampler


def _may_end(estimate: Estimate, parameters: Parameters) -> bool:
    """Whether the compensation's doubt can end the run early.

    A τs from lambda alone gains much from a longer run, although the compensation does not.
    """
    needed = essential(estimate.fit.model.is_by_pressure)
    is_determined = all(parameters.estimated[name].determined for name in needed)
    return bool(estimate.profile_id) and estimate.tau_s_source != "lambda" and is_determined
