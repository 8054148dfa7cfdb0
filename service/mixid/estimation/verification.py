"""Evidence that a model is right, beyond its small error bars."""

from dataclasses import dataclass

import numpy as np

from mixid.estimation import filter as ekf
from mixid.estimation.ascent import Fit, inverse
from mixid.estimation.disturbances import after_outlier
from mixid.estimation.estimate import ESSENTIAL, REPORTED, limit_vector
from mixid.results.result import PARAMETER_NAMES, Checks
from mixid.settings.engine import PrecisionLimits
from mixid.signals import Floats

MAX_MEAN_ABS_ERROR_PCT = 5.0
MAX_UNEXPLAINED_PCT = 70.0
NO_RESPONSE_PCT = 95.0
MAX_OUTLIERS_PCT = 25.0

# No real engine obeys the model exactly, so a flaw must be both certain and large to count.
PARTS = 4
MAX_DISAGREEMENT_SIGMAS = 4.5
MAX_PART_STD = 3.0
MAX_CORRELATION_SIGMAS = 5.0
MAX_STEP_MISFIT = 0.04
"""Of the step response, as a share of the step."""
_LAGS = range(-10, 50)


@dataclass(frozen=True)
class Verification:
    """The figures, and the first flaw that they reveal."""

    checks: Checks
    gain: float
    """The constant gain at which the free run fits, in the filter's units."""
    modelled: Floats
    """The free run, at each of the problem's readings."""
    flaw: str | None

    @property
    def responds(self) -> bool:
        """The inputs explain any of lambda at all."""
        return (self.checks.unexplained_pct or 0.0) < NO_RESPONSE_PCT


def verify(fit: Fit, limits: PrecisionLimits) -> Verification:
    """Run the model freely, compare the parts of the run, and look for what the inputs left."""
    problem = fit.problem
    scored = problem.use == ekf.SCORE
    measured = problem.reading[scored]
    modelled = problem.free_run(fit.model)
    sound = scored & ~after_outlier(problem, fit.model)
    scale = float(problem.reading[sound].mean() / modelled[sound].mean())
    modelled = modelled * scale
    error_pct = 100 * (modelled[scored] - measured) / np.maximum(measured, 0.1)
    residual = np.where(sound, problem.reading - modelled, 0.0)
    unexplained_pct = 100 * residual[sound].std() / max(problem.reading[sound].std(), 1e-9)
    disagreement, drifting = _disagreement(fit, limits)
    correlation, misfit = _input_correlation(fit, residual)
    checks = Checks(
        mean_error_pct=error_pct.mean(),
        mean_abs_error_pct=(mean_abs_error_pct := abs(error_pct).mean()),
        unexplained_pct=unexplained_pct,
        parts_disagree_sigmas=disagreement,
        input_correlation_sigmas=correlation,
        outliers_pct=(outliers_pct := 100 * np.mean(problem.use == ekf.SKIP)),
    )

    flaw = None
    if outliers_pct > MAX_OUTLIERS_PCT:
        flaw = (
            f"{outliers_pct:.0f}% of the lambda readings are outliers; look for misfires or a"
            " faulty sensor."
        )
    elif mean_abs_error_pct > MAX_MEAN_ABS_ERROR_PCT or unexplained_pct > MAX_UNEXPLAINED_PCT:
        flaw = (
            f"The model leaves {unexplained_pct:.0f}% of lambda's spread unexplained (mean error"
            f" {mean_abs_error_pct:.1f}%); look for noise, purge or another disturbance."
        )
    elif misfit:
        flaw = (
            f"What the model misses of lambda is correlated with the {misfit}, so it does not"
            " describe this engine; check the signals and the film structure."
        )
    elif drifting:
        flaw = (
            f"The parts of the run disagree on {drifting}; let the engine and the sensors settle,"
            " and repeat the run."
        )
    return Verification(checks, problem.start_gain * scale, modelled, flaw)


def _disagreement(fit: Fit, limits: PrecisionLimits) -> tuple[float, str | None]:
    """Each part's estimate against the rest's, both one scoring step from the joint one."""
    rows = [PARAMETER_NAMES.index(name) for name in ESSENTIAL]
    project, tolerated = REPORTED[rows], limit_vector(limits)[rows]
    scores = fit.last.score.reshape(PARTS, -1, ekf.PARAMETERS).sum(axis=1)
    informations = fit.last.information.reshape(PARTS, -1, ekf.PARAMETERS, ekf.PARAMETERS).sum(1)
    worst, culprit = 0.0, None
    for score, information in zip(scores, informations, strict=True):
        own = inverse(information + fit.prior.information)
        rest = inverse(fit.information - information)
        gap = abs(project @ (own @ score - rest @ (scores.sum(axis=0) - score)))
        stds = np.sqrt(np.diag(project @ (own + rest) @ project.T))
        # A part in which a path rests has only its sensor's noise to go by, and so no say.
        sigmas = np.where(stds < MAX_PART_STD * tolerated, gap / stds, 0.0)
        worst = max(worst, sigmas.max())
        flawed = (sigmas > MAX_DISAGREEMENT_SIGMAS) & (gap > tolerated)
        if flawed.any():
            culprit = ESSENTIAL[int(np.argmax(sigmas * flawed))]
    return float(worst), culprit


def _input_correlation(fit: Fit, residual: Floats) -> tuple[float, str | None]:
    """The innovations, being white, give the certainty; the free run's residual gives the size."""
    problem, last = fit.problem, fit.last
    scored = np.isfinite(last.variance)
    innovation = np.where(scored, (problem.reading - last.prediction) / np.sqrt(last.variance), 0.0)
    firing = problem.mark_at(fit.model.theta[ekf.DEAD_TIME]).astype(np.int64)
    worst, culprit = 0.0, None
    for name in ("air flow", "injection time"):
        sums = np.zeros((4, len(_LAGS)))
        for stretch in problem.stretches:
            values = stretch.air[0] if name == "air flow" else stretch.fuel
            steps, part = np.diff(values, prepend=values[0]), stretch.readings
            for row, (output, signal) in enumerate(
                [
                    (innovation, steps),
                    (scored, steps**2),
                    (residual, steps),
                    (residual != 0, steps**2),
                ]
            ):
                per_firing = np.bincount(firing[part], output[part], len(steps))
                sums[row] += np.correlate(np.pad(per_firing, (-_LAGS[0], _LAGS[-1])), signal)
        sigmas = np.max(abs(sums[0]) / np.sqrt(sums[1] + 1e-12))
        misfit = np.max(abs(sums[2]) / (sums[3] + 1e-12))
        worst = max(worst, sigmas)
        if sigmas > MAX_CORRELATION_SIGMAS and misfit > MAX_STEP_MISFIT:
            culprit = name
    return float(worst), culprit
