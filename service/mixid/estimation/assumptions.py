"""The basic model, as a prior: the seven parameters, no other effect, and the sensor as set."""

import math

from mixid.estimation.filter import parameters as p
from mixid.estimation.fit.optimiser import Fit
from mixid.estimation.fit.prior import Prior
from mixid.sampling.samples import BusErrors

EVIDENCE = 8.0
"""Gain in log-likelihood, four standard deviations, at which an assumption is given up."""
ASSUMES = (
    "The basic model assumes no lag of the HFM, no second lag of the lambda sensor, no residual"
    " gas, and a film that does not depend on load. The error bars do not allow for any of these."
)

_SENSOR = p.TABLE[p.LOG_SENSOR]
_GIVEN_UP_STDS = {p.LOG_SENSOR: _SENSOR.std, p.AIR_GAIN: 0.2}
"""Parameters that are held unless a score test rejects that, with the prior that they then get."""
_LEAST_CHANGES = {p.LOG_SENSOR: 0.04, p.AIR_GAIN: 0.01}


def assumed(prior: Prior, sensor_s: float | None, bus: BusErrors) -> Prior:
    """With a sensor whose time constant is known or not."""
    for index, row in enumerate(p.TABLE):
        if row.basic is not None:
            prior = prior.fixed(index, row.basic)
    prior = prior.freed(p.AIR_GAIN, bus.air_scale)
    if sensor_s is None:
        return prior.fixed(p.LOG_SENSOR, _SENSOR.mean).freed(p.LOG_SENSOR, _SENSOR.std)
    return prior.fixed(p.LOG_SENSOR, math.log(sensor_s))


def without_worst(fit: Fit) -> Prior | None:
    """The prior without the assumption that the data reject most, if they reject any.

    A score test needs no further pass of the filter.
    """
    objections = []
    for parameter, std in _GIVEN_UP_STDS.items():
        freed = fit.under(fit.prior.freed(parameter, std))
        gain = freed.expected_gain - fit.expected_gain
        if gain > EVIDENCE and abs(freed.step[parameter]) > _LEAST_CHANGES[parameter]:
            objections.append(freed)
    return max(objections, key=lambda freed: freed.expected_gain).prior if objections else None


def notes(fit: Fit, prior: Prior) -> tuple[str, ...]:
    """What was assumed, and what the fit has given up of that prior."""
    found, is_freed = [ASSUMES], fit.prior.std > 2 * prior.std
    if is_freed[p.LOG_SENSOR]:
        found_ms = 1000 * fit.model.sensor.time_constant_s
        set_ms = 1000 * math.exp(prior.mean[p.LOG_SENSOR])
        found.append(
            f"The lambda sensor's time constant is {found_ms:.0f} ms, not the {set_ms:.0f} ms of"
            " sensor.time_constant_s; the estimate was used."
        )
    if is_freed[p.AIR_GAIN]:
        found.append(
            f"Lambda follows the air flow with a gain of {fit.model.theta[p.AIR_GAIN]:.2f}, not 1,"
            " which was allowed for. Look for leak air or a wrong HFM curve."
        )
    return tuple(found)
