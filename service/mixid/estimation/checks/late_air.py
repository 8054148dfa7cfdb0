"""Tries whether the air flow is older than its timestamps, as behind a gateway or in a slow raster.

The HFM's lag stands in for an age of a few milliseconds. A greater one also fits well, but with
wrong values: as a very long lag with a slower manifold, or as a shorter dead time with a small c.
Only a fit with the air flow moved back tells.
"""

from collections.abc import Collection
from statistics import fmean

import numpy as np

from mixid.estimation.checks.verdict import ESSENTIAL, LateAir
from mixid.estimation.estimate import Estimate, gradient_of, max_std
from mixid.estimation.filter import parameters as p
from mixid.estimation.fit.direct_share import rarity
from mixid.estimation.fit.optimiser import Fit, optimise
from mixid.estimation.fit.prior import Prior
from mixid.estimation.fit.search import (
    ALTERNATIVE_MARGIN,
    CLOSE,
    ROUGH,
    disturbances_of,
    rank,
    searched_briefly,
)
from mixid.estimation.fit.start import start_models
from mixid.settings.engine import PrecisionLimits

AGES_S = (0.004, 0.012, 0.024)
"""The ages that are tried. The HFM's lag takes up what lies between."""
LONG_HFM_LAG_S, SMALL_C = 0.015, 0.08
"""A run with neither sign of a late air flow is not worth the time."""

_USUAL_LAG_S = p.MEAN[p.HFM_LAG]


def late_air_fits(banks: Collection[Estimate], limits: PrecisionLimits) -> tuple[LateAir, ...]:
    """One per age, of all banks together, since they share an HFM."""
    if not any(map(_is_suspect, banks)):
        return ()
    gradients = np.array([gradient_of(name) / max_std(limits, name) for name in ESSENTIAL])
    found = []
    for age_s in AGES_S:
        pairs = [(bank.fit, _fitted(bank.fit, age_s)) for bank in banks]
        lag_s = fmean(late.model.theta[p.HFM_LAG] for _, late in pairs)
        gaps = [gradients @ (late.model.theta - fit.model.theta) for fit, late in pairs]
        found.append(
            LateAir(
                age_s=age_s + max(lag_s - _USUAL_LAG_S, 0.0),
                gain=sum(_cost(fit) - _cost(late) for fit, late in pairs),
                limits=float(np.abs(gaps).max()),
            )
        )
    return tuple(found)


def _is_suspect(bank: Estimate) -> bool:
    """Never under the basic model, which takes the air flow as exact."""
    c, lag_s = bank.fit.model.theta[p.SHARE_C], bank.posterior.mean[p.HFM_LAG]
    return bank.model_name == "full" and bool(lag_s > LONG_HFM_LAG_S or c < SMALL_C)


def _cost(fit: Fit) -> float:
    return rank(fit) + rarity(fit.model.theta)


def _fitted(fit: Fit, age_s: float) -> Fit:
    """From fresh start values, since the fit's own may belong to a wrong maximum."""
    problem, prior = fit.problem.with_older_air(age_s), _less_the_age(fit.prior, age_s)
    start, *_ = start_models(problem, prior, [fit.model.structure])
    rough = optimise(Fit.of(problem, prior, start.moved(disturbances_of(fit))), settled=ROUGH)
    close = optimise(rough, settled=CLOSE, to_beat=rank(fit) + ALTERNATIVE_MARGIN)
    return searched_briefly(close)


def _less_the_age(prior: Prior, age_s: float) -> Prior:
    """A long lag of the HFM that the pressure or a profile has shown would include the age."""
    mean = prior.mean.copy()
    mean[p.HFM_LAG] -= np.clip(mean[p.HFM_LAG] - _USUAL_LAG_S, 0.0, age_s)
    return Prior(mean, prior.covariance)
