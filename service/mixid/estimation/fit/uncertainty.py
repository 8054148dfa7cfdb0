"""Error bars that hold when the model is not quite right."""

import numpy as np

from mixid.estimation.filter import parameters as p
from mixid.estimation.fit.gaussian import Gaussian
from mixid.estimation.fit.optimiser import Fit
from mixid.sampling.samples import BusErrors
from mixid.signals import Floats

MANIFOLD_MISS, FILM_MISS, DIRECT_SHARE_MISS = 0.015, 0.08, 0.015
"""What the model misses of a bench that is not ideal: standard deviations of τs and the slow film's
time constant as shares of them, and of c. The residuals hardly show it, as the fit absorbs it."""

_IGNORANT_BETA_STD = 0.3


def for_result(normal: Gaussian, fit: Fit, bus: BusErrors) -> Gaussian:
    """With the doubt that the bus's timing and the model add, and β's from the data alone."""
    if not fit.prior.is_ideal:
        alpha = normal.mean[p.ALPHA]
        normal = normal.widened(p.LOG_MANIFOLD, MANIFOLD_MISS)
        normal = normal.widened(p.ALPHA, FILM_MISS * alpha * np.log(alpha))
        normal = normal.widened(p.SHARE_C, DIRECT_SHARE_MISS)
    dead_time_std_s, c_std = timing_stds(fit, bus)
    mean, total = normal.widened(p.DEAD_TIME, dead_time_std_s).widened(p.SHARE_C, c_std)
    total[p.BETA, p.BETA] = _without_prior(total[p.BETA, p.BETA], fit.prior.std[p.BETA])
    return Gaussian(mean, total)


def timing_stds(fit: Fit, bus: BusErrors) -> tuple[float, float]:
    """What the timing of the bus leaves open of the dead time and of c."""
    # Fuel that is one sample out of step moves the film's first outflow into c, or out of it.
    alpha, _, a, b, _ = fit.model.film
    per_sample = abs((1 - alpha) * a + max(b, 0.0))
    return bus.delay_s, float(per_sample * bus.fuel_shift_s / fit.problem.sample_time_s)


def scatter_ratios(fit: Fit) -> Floats:
    """By how much the blocks of the run scatter more than the model expects (a sandwich)."""
    model_covariance, (scores, informations) = fit.normal.covariance, fit.last.per_block
    pulls = scores @ model_covariance
    pulls -= pulls.mean(axis=0)
    expected = np.diag(model_covariance @ informations.sum(axis=0) @ model_covariance)
    excess = np.maximum(np.sum(pulls**2, axis=0) - expected, 0.0)
    ratio: Floats = np.sqrt(1 + excess / np.diag(model_covariance))
    return ratio


def _without_prior(variance: float, prior_std: float) -> float:
    """β's variance from the data alone. With its tight prior it would always seem determined."""
    return max(variance, 1 / max(1 / variance - prior_std**-2, _IGNORANT_BETA_STD**-2))
