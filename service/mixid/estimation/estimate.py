"""What an estimator returns, and how that becomes the seven parameters."""

from dataclasses import dataclass

import numpy as np

from mixid.estimation import filter as ekf
from mixid.estimation.ascent import Fit
from mixid.results.result import PARAMETER_NAMES, Parameter, Parameters
from mixid.settings.engine import PrecisionLimits
from mixid.signals import Floats

ESSENTIAL = ("tau_s", "t_d", "alpha", "c")
"""A result converges only when these are determined."""

# Rows: the seven parameters, τs as its logarithm. Columns: the filter's vector.
REPORTED = np.zeros((len(PARAMETER_NAMES), ekf.PARAMETERS))
REPORTED[range(4), [ekf.LOG_TAU_S, ekf.DEAD_TIME, ekf.ALPHA, ekf.BETA]] = 1
REPORTED[4, [ekf.SHARE_B, ekf.SHARE_C]] = -1
REPORTED[[5, 6], [ekf.SHARE_B, ekf.SHARE_C]] = 1


@dataclass(frozen=True)
class Estimate:
    """A model with its uncertainty. Every method gives one, so all are verified alike."""

    fit: Fit
    """The method's model, with a pass of the filter at it."""
    covariance: Floats
    """Of the filter's parameter vector."""
    notes: tuple[str, ...] = ()
    likeliest: "Estimate | None" = None
    """The likelihood's maximum, if the method does not seek it."""
    dead_time_s: float | None = None
    """To report in place of the model's."""

    def std(self, parameter: int) -> float:
        """Of one entry of the filter's vector."""
        return float(np.sqrt(self.covariance[parameter, parameter]))

    def parameters(self, limits: PrecisionLimits) -> Parameters:
        """The seven parameters, each determined if its error bar is within its limit."""
        value, std = reported(self.fit.model.theta, self.covariance)
        value[1] = value[1] if self.dead_time_s is None else self.dead_time_s
        determined = std <= limit_vector(limits) * np.append(value[0], np.ones(len(value) - 1))
        units = ("s", "s", "", "", "", "", "")
        return Parameters(
            **{
                name: Parameter(value=value[i], std=std[i], unit=units[i], determined=determined[i])
                for i, name in enumerate(PARAMETER_NAMES)
            }
        )


def reported(theta: Floats, covariance: Floats) -> tuple[Floats, Floats]:
    """The seven values and standard deviations, of one vector or of a stack of them."""
    value = theta @ REPORTED.T
    std = np.sqrt(np.sum(REPORTED @ covariance * REPORTED, axis=-1))
    value[..., 0] = np.exp(np.minimum(value[..., 0], 10.0))
    std[..., 0] *= value[..., 0]
    value[..., 4] += 1
    return value, std


def limit_vector(limits: PrecisionLimits) -> Floats:
    """The limits in the order and units of REPORTED."""
    time_limits = [limits.tau_s_pct / 100, limits.t_d_ms / 1000]
    return np.array([*time_limits, limits.alpha, limits.beta, limits.a, limits.b, limits.c])
