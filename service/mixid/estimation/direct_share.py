"""What counts against a model in which little fuel burns at once, beyond its likelihood.

Every engine has an alias with a direct share c near 0, behind a dead time one sample too short.
"""

from mixid.estimation import parameters as p
from mixid.signals import Floats

LEAST_SHARE_C = 0.06
MAX_ALIAS_PENALTY = 15.0
RARE_C, USUAL_C = 0.04, 0.10
RARE_C_COST = 2.0
"""In log-likelihood. It is small enough for the data to overrule."""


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
