"""The engine's model from the inputs to the exhaust valve: air, fuel and residual gas.

All quantities are in units of their means, with one entry per mark. The functions take floats or
dual numbers.
"""

import math

from mixid.estimation.filter import parameters as p
from mixid.estimation.filter.dual import Dual, Duals, at_least, constant, local_zeros, value, zeros
from mixid.model.sensor import HFM_TAIL_S, WARMING_LAGS_S
from mixid.signals import Floats
from mixid_drivers.jit import subkernel

# The rows of a stretch's inputs.
INPUTS = 5
AIR, RIPPLE_COS, RIPPLE_SIN, FUEL, SPEED = range(INPUTS)

# The columns of what the model gives per mark.
OUTPUTS = 2
CHARGE, LAMBDA = range(OUTPUTS)
"""The air that meets the mark's fuel in the cylinder, and the lambda of its exhaust."""

LEAST = 0.05
"""Of air and fuel. It keeps a wild trial of the optimiser from dividing by zero."""
_WARMINGS = len(WARMING_LAGS_S)


@subkernel
def firings(
    theta: Duals, mark_s: Floats, inputs: Floats, films: int, cylinders: int, steps: int
) -> Duals:
    """What each cylinder gets and expels. `films` take turns; a firing is `steps` marks long."""
    out = zeros((len(mark_s), OUTPUTS), theta)
    if value(theta[p.PRESSURE_INPUT]) > 0.5:  # each entry is a mean over the firing up to the next
        marks_per_s = (len(mark_s) - 1) / (mark_s[-1] - mark_s[0])
        air = _from_pressure(theta, mark_s, inputs)
        late = 1 - steps / 2 - theta[p.PRESSURE_AGE] * marks_per_s
    else:
        air, late = _manifold(theta, mark_s, inputs), constant(0.0, theta[p.LEAD])
    _take_in(theta, air, late, mark_s, cylinders * steps, out)
    _burn(theta, mark_s, inputs, films, cylinders, steps, out)
    share = theta[p.RESIDUAL]
    curvature = theta[p.RESIDUAL_CURVATURE] * share * (1 - share)
    for k in range(cylinders * steps, len(mark_s)):
        gap = out[k - cylinders * steps, LAMBDA] - out[k, LAMBDA]
        bend = gap * gap / (out[k - cylinders * steps, LAMBDA] + out[k, LAMBDA])
        out[k, LAMBDA] = at_least(out[k, LAMBDA] + share * gap - 2 * curvature * bend, LEAST)
    return out


@subkernel
def _ripple(theta: Duals, inputs: Floats, k: int) -> Dual:
    """The pulsation that is left in the air input."""
    cos, sin = inputs[RIPPLE_COS, k], inputs[RIPPLE_SIN, k]
    ripple: Dual = theta[p.RIPPLE_COS] * cos + theta[p.RIPPLE_SIN] * sin
    return ripple


@subkernel
def _inflow(theta: Duals, inputs: Floats, k: int, slow: float) -> Dual:
    """The HFM's mean from mark k to the next, with what its tail holds back."""
    ripple = _ripple(theta, inputs, k)
    held_back = theta[p.HFM_TAIL] * (inputs[AIR, k] * inputs[SPEED, k] - slow)
    inflow: Dual = 1 + theta[p.AIR_GAIN] * (inputs[AIR, k] - 1 + held_back) - ripple
    return inflow


@subkernel
def _manifold(theta: Duals, mark_s: Floats, inputs: Floats) -> Duals:
    """Its air at each mark. It lags the true flow, which leads the HFM: (1 + τh s) / (1 + τs s).

    The air per segment is the flow over the speed, and only the flow has the HFM's lag.
    """
    manifold_rate = 1 / math.exp(theta[p.LOG_MANIFOLD])
    lead, speed = theta[p.HFM_LAG] * manifold_rate, inputs[SPEED]
    air, slow = zeros((len(mark_s),), theta), inputs[AIR, 0] * speed[0]
    lagged, lagged_speed = constant(inputs[AIR, 0], lead), constant(speed[0], lead)
    air[0], inflow = lagged, _inflow(theta, inputs, 0, slow)
    for k in range(len(mark_s) - 1):
        elapsed_s = mark_s[k + 1] - mark_s[k]
        draining = 1 + value(theta[p.SPEED_INPUT]) * (speed[k] - 1)
        kept = math.exp(-elapsed_s * draining * manifold_rate)
        lagged = inflow + kept * (lagged - inflow)
        lagged_speed = speed[k] + kept * (lagged_speed - speed[k])
        slow += (inputs[AIR, k] * speed[k] - slow) * elapsed_s / (HFM_TAIL_S + elapsed_s)
        before, inflow = inflow, _inflow(theta, inputs, k + 1, slow)
        rising = 0.5 * (before + inflow + speed[k] + speed[k + 1]) - lagged - lagged_speed
        air[k + 1] = lagged + lead * rising
    return air


@subkernel
def _from_pressure(theta: Duals, mark_s: Floats, inputs: Floats) -> Duals:
    """The charge follows the density. The pressure is that plus a warmth, which fades in parts."""
    air, held = zeros((len(mark_s),), theta), local_zeros((_WARMINGS,), mark_s)
    warmth, warming = local_zeros((_WARMINGS,), theta), local_zeros((_WARMINGS,), theta)
    density = constant(inputs[AIR, 0], theta[p.CHARGE_GAIN])
    stiffness = constant(1.0, density)
    for i in range(len(held)):
        cooling = (mark_s[-1] - mark_s[0]) / (len(mark_s) - 1) / WARMING_LAGS_S[i]
        held[i] = math.exp(-cooling)
        warming[i] = theta[p.WARMING[i]] * ((1 - held[i]) / cooling)
        stiffness += warming[i]
    per_pressure = 1 / at_least(stiffness, LEAST)
    for k in range(len(mark_s)):
        excess = inputs[AIR, k] - _ripple(theta, inputs, k) - density
        for i in range(len(held)):
            warmth[i] *= held[i]
            excess -= warmth[i]
        rise = excess * per_pressure
        density += rise
        for i in range(len(held)):
            warmth[i] += warming[i] * rise
        air[k] = 1 + theta[p.CHARGE_GAIN] * (density - 1)
    return air


@subkernel
def _take_in(theta: Duals, air: Duals, late: Dual, mark_s: Floats, cycle: int, out: Duals) -> None:
    """The fuel of a mark meets the air of a later one, read off a Catmull-Rom spline.

    Each entry of `air` is for so many marks after its own as `late` says.
    """
    last = len(mark_s) - 1
    marks_per_s = last / (mark_s[last] - mark_s[0])
    ahead = (
        (theta[p.LEAD] - 0.5 * theta[p.EARLY_FUEL]) * cycle
        - late
        + (theta[p.AIR_AGE] + theta[p.FUEL_SHIFT]) * marks_per_s
    )
    whole = math.floor(value(ahead))
    t = ahead - whole
    weights = (
        t * (t * (2 - t) - 1) / 2,
        t * t * (3 * t - 5) / 2 + 1,
        t * (t * (4 - 3 * t) + 1) / 2,
        t * t * (t - 1) / 2,
    )
    for k in range(last + 1):
        charge = constant(0.0, t)
        for i in range(4):
            charge += weights[i] * air[min(max(k + whole + i - 1, 0), last)]
        out[k, CHARGE] = at_least(charge, LEAST)


@subkernel
def _burn(
    theta: Duals, mark_s: Floats, inputs: Floats, films: int, cylinders: int, steps: int, out: Duals
) -> None:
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
    # The manifold's warmth follows the change of its air, taken as even from mark to mark.
    cooling = (mark_s[-1] - mark_s[0]) / (len(mark_s) - 1) / WARMING_LAGS_S[0]
    held, warmth = math.exp(-cooling), constant(0.0, a)
    for k in range(len(fuel)):
        i, charge = k % turns, out[k, CHARGE]
        warmth = held * warmth + (1 - held) / cooling * (charge - out[max(k - 1, 0), CHARGE])
        pressure = at_least(charge + theta[p.QUICK_WARMING] * warmth, LEAST)
        rate = math.exp(-1.0 * theta[p.FILM_LOAD] * math.log(pressure))
        since_last = 0.5 / inputs[SPEED, max(k - 1, 0)] * (rate + last_rate)
        mean_rate += (since_last - rates[i]) / turns
        rates[i], last_rate = since_last, rate
        kept = math.exp(log_kept * (rate + theta[p.STEADY_EVAPORATION] * (mean_rate - rate)))

        marks = cylinders * steps  # a revolution may lie between two of them
        early = (fuel[max(k - marks // 2, 0)] + fuel[max(k - (marks + 1) // 2, 0)]) / 2
        asked = fuel[k] + theta[p.EARLY_FUEL] * (early - fuel[k])
        injected = 1 + theta[p.SHARE_SUM] * (asked - 1)
        injected *= 1 - theta[p.RAIL] * (pressure - 1)
        burnt = a * per_loss * (1 - kept) * slow[i] + b * fast[i] + c * injected
        slow[i] = kept * slow[i] + (1 - usually_kept) * injected
        fast[i] = injected + fast_kept * (fast[i] - injected)
        out[k, LAMBDA] = charge / at_least(burnt, LEAST)
