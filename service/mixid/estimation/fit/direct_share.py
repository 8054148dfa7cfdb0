"""Doubts about a model in which little fuel burns at once.

Every engine has an alias with a direct share c near 0, behind a dead time one sample too short.
"""

from dataclasses import replace

from mixid.estimation.filter import parameters as p
from mixid.estimation.fit.optimiser import Fit, optimise
from mixid.signals import Floats

LEAST_SHARE_C = 0.06
MAX_ALIAS_PENALTY = 15.0
RARE_C, USUAL_C = 0.04, 0.10
RARE_C_COST = 2.0
"""In log-likelihood. It is small enough for the data to overrule."""
RIDGE_STEP, RIDGE_END_C = 0.05, 0.3
_RIDGE_PASSES, _RIDGE_SETTLED = 4, 0.3


def alias_penalty(theta: Floats, covariance: Floats) -> float:
    """For a model in which no fuel burns at once.

    The dead time ends where the response starts. With c near zero it starts a sample later, and
    the fit is an alias of the one with that longer dead time. The penalty is what it would cost
    to raise c, so noise alone does not incur it.
    """
    short = max(LEAST_SHARE_C - theta[p.SHARE_C], 0.0)
    return min(float(short**2 / covariance[p.SHARE_C, p.SHARE_C] / 2), MAX_ALIAS_PENALTY)


def rarity(theta: Floats) -> float:
    """The full model's prior against a small c, which few engines have. It rises linearly from 0 at
    USUAL_C to RARE_C_COST at RARE_C."""
    share = (USUAL_C - float(theta[p.SHARE_C])) / (USUAL_C - RARE_C)
    return RARE_C_COST * min(max(share, 0.0), 1.0)


def up_the_ridge(best: Fit, margin: float) -> list[Fit]:
    """The best fits with ever larger c, for as long as they stay within a margin of this one.

    The ridge to a larger c behind a longer dead time bends, and so can be far flatter than the
    curvature at its top says. Only walking along it shows that.
    """
    fits, fit, to_beat = [], best, best.cost + margin
    while (c := fit.model.theta[p.SHARE_C] + RIDGE_STEP) < RIDGE_END_C:
        covariance = fit.normal.covariance[p.SHARE_C]
        theta = fit.model.theta + RIDGE_STEP * covariance / covariance[p.SHARE_C]
        held = Fit.of(best.problem, best.prior.fixed(p.SHARE_C, c), fit.model._replace(theta=theta))
        fit = replace(optimise(held, _RIDGE_PASSES, _RIDGE_SETTLED, to_beat), prior=best.prior)
        if not fit.cost < to_beat:
            break
        fits.append(fit)
    return fits
