"""The engine's model from the inputs to the exhaust valve: air, fuel and residual gas.

All quantities are in units of their means, with one entry per mark. The functions take floats or
dual numbers.
"""

import math

from mixid.estimation.filter import parameters as p
from mixid.estimation.filter.dual import Dual, Duals, at_least, constant, zeros
from mixid.signals import Floats
from mixid_drivers.jit import subkernel

# The rows of a stretch's inputs.
INPUTS = 5
AIR, RIPPLE_COS, RIPPLE_SIN, FUEL, SPEED = range(INPUTS)

# The columns of what the model gives per mark.
OUTPUTS = 3
CHARGE, KEPT, LAMBDA = range(OUTPUTS)
"""The air in the cylinder; the share of the manifold's air that stays until the next mark; the
exhaust's lambda."""

LEAST = 0.05
"""Of air and fuel. It keeps a wild trial of the optimiser from dividing by zero."""


@subkernel
def firings(
    theta: Duals, mark_s: Floats, inputs: Floats, films: int, cylinders: int, steps: int
) -> Duals:
    """What each cylinder gets and expels. `films` take turns; a firing is `steps` marks long."""
    out = zeros((len(mark_s), OUTPUTS), theta)
    _fill_manifold(theta, mark_s, inputs, out)
    _burn(theta, inputs, films, steps, out)
    share = theta[p.RESIDUAL]
    curvature = theta[p.RESIDUAL_CURVATURE] * share * (1 - share)
    for k in range(cylinders * steps, len(mark_s)):
        gap = out[k - cylinders * steps, LAMBDA] - out[k, LAMBDA]
        bend = gap * gap / (out[k - cylinders * steps, LAMBDA] + out[k, LAMBDA])
        out[k, LAMBDA] = at_least(out[k, LAMBDA] + share * gap - 2 * curvature * bend, LEAST)
    return out


@subkernel
def _inflow(theta: Duals, inputs: Floats, k: int) -> Dual:
    """The HFM's mean from mark k to the next."""
    ripple = (
        theta[p.RIPPLE_COS] * inputs[RIPPLE_COS, k] + theta[p.RIPPLE_SIN] * inputs[RIPPLE_SIN, k]
    )
    inflow: Dual = 1 + theta[p.AIR_GAIN] * (inputs[AIR, k] - 1) - ripple
    return inflow


@subkernel
def _fill_manifold(theta: Duals, mark_s: Floats, inputs: Floats, out: Duals) -> None:
    """The manifold lags the true flow, which leads the HFM: (1 + τh s) / (1 + τs s).

    The air per segment is the flow over the speed, and only the flow has the HFM's lag.
    """
    per_tau_s = 1 / math.exp(theta[p.LOG_TAU_S])
    lead, speed = theta[p.HFM_LAG] * per_tau_s, inputs[SPEED]
    lagged, lagged_speed = constant(inputs[AIR, 0], lead), constant(speed[0], lead)
    out[0, CHARGE], inflow = lagged, _inflow(theta, inputs, 0)
    for k in range(len(mark_s) - 1):
        draining = 1 + theta[p.SPEED_INPUT] * (speed[k] - 1)
        kept = math.exp((mark_s[k] - mark_s[k + 1]) * draining * per_tau_s)
        lagged = inflow + kept * (lagged - inflow)
        lagged_speed = speed[k] + kept * (lagged_speed - speed[k])
        before, inflow = inflow, _inflow(theta, inputs, k + 1)
        rising = 0.5 * (before + inflow + speed[k] + speed[k + 1]) - lagged - lagged_speed
        out[k, KEPT], out[k + 1, CHARGE] = kept, at_least(lagged + lead * rising, LEAST)


@subkernel
def _burn(theta: Duals, inputs: Floats, films: int, steps: int, out: Duals) -> None:
    """The films give off vapour and take up their shares of the injection; the rest burns."""
    b, c = theta[p.SHARE_B], theta[p.SHARE_C]
    a = 1 - b - c
    usually_kept, fast_kept = theta[p.ALPHA] ** films, theta[p.BETA] ** films
    log_kept, per_loss = films * math.log(theta[p.ALPHA]), 1 / (1 - usually_kept)
    fuel, turns = inputs[FUEL], films * steps
    # Each film's content, in units of what it holds at the mean fuel.
    slow, fast = zeros((turns,), theta), zeros((turns,), theta)
    for i in range(turns):
        slow[i] = fast[i] = 1 + theta[p.SHARE_SUM] * (fuel[0] - 1)
    # The slow film's rate of evaporation per firing, and its mean since the film's last turn.
    rates = zeros((turns,), theta)
    for i in range(turns):
        rates[i] = 1.0
    mean_rate = last_rate = rates[0]
    for k in range(len(fuel)):
        i, charge = k % turns, out[k, CHARGE]
        rate = math.exp(-1.0 * theta[p.FILM_LOAD] * math.log(charge))
        since_last = 0.5 / inputs[SPEED, max(k - 1, 0)] * (rate + last_rate)
        mean_rate += (since_last - rates[i]) / turns
        rates[i], last_rate = since_last, rate
        kept = math.exp(log_kept * (rate + theta[p.STEADY_EVAPORATION] * (mean_rate - rate)))

        shifted = (fuel[k - 1] - fuel[k + 1]) / 2 if 0 < k < len(fuel) - 1 else 0.0
        injected = 1 + theta[p.SHARE_SUM] * (fuel[k] - 1 + theta[p.FUEL_SHIFT] * shifted)
        injected *= 1 - theta[p.RAIL] * (charge - 1)
        burnt = a * per_loss * (1 - kept) * slow[i] + b * fast[i] + c * injected
        slow[i] = kept * slow[i] + (1 - usually_kept) * injected
        fast[i] = injected + fast_kept * (fast[i] - injected)
        out[k, LAMBDA] = charge / at_least(burnt, LEAST)
