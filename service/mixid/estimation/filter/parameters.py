"""The table of the estimator's parameters. The parameter vector θ has one entry per row.

To add a parameter, add a row and use its index in the model's equation, in mixture.py or
exhaust.py.
"""

import math
from enum import Enum, auto
from typing import Literal, NamedTuple

import numpy as np

from mixid.model.sensor import SHAPE_NAMES
from mixid.signals import Floats

FIXED = 1e-7
"""The prior standard deviation of a parameter that is not estimated."""
MIN_POLE_GAP = 0.15
"""β stays this far below α. Where they meet, a and b are not defined."""


class Group(Enum):
    """What a parameter describes."""

    DYNAMICS = auto()
    FILM = auto()
    EFFECTS = auto()
    """What a real bench adds to the model that an ECU compensates with."""
    DISTURBANCES = auto()


class Trend(NamedTuple):
    """How a parameter that belongs to the bench varies over the map.

    With x the logarithm of `by` over its value at the middle of the map, the parameter departs
    from its value in the basic model by (level + slope · x) · exp(exponent · x), plus scatter.
    """

    scatter: float
    """The standard deviation from run to run, about the trend."""
    by: Literal["speed", "load", "flow"] = "load"
    exponent: float = 0.0
    slope_std: float = 0.0
    """Of the slope's prior, whose mean is 0."""
    bank_std: float = 0.0
    """Of a bank's own offset, where each bank has its own hardware."""


class Row(NamedTuple):
    """One parameter. All numbers are in terms of θ, so of the logarithm where θ holds that."""

    name: str
    """As results and profiles name it."""
    group: Group
    is_log: bool
    mean: float
    std: float
    """With `mean`, the core of the prior; at the middle of the map if there is a trend."""
    lower: float
    upper: float
    max_step: float
    """Of one iteration of the optimiser."""
    is_derived: bool
    """Results give it, with its standard deviation, under `derived`."""
    basic: float | None
    """The value at which the basic model holds it; None if that model has it too."""
    trend: Trend | None
    """Only a parameter that belongs to the bench has one. A profile holds what is known of it."""

    def value(self, entry: float) -> float:
        """The quantity that an entry of θ stands for."""
        return math.exp(entry) if self.is_log else float(entry)


TABLE: list[Row] = []


def _row(
    name: str, group: Group, mean: float, std: float, lower: float, upper: float, max_step: float,
    *, log: bool = False, derived: bool = False, basic: float | None = None,
    trend: Trend | None = None,
) -> int:  # fmt: skip
    """Add a row, and return its index. With `log`, only `std` and `max_step` are logarithmic."""
    if log:
        mean, lower, upper = map(math.log, (mean, lower, upper))
    TABLE.append(Row(name, group, log, mean, std, lower, upper, max_step, derived, basic, trend))
    return len(TABLE) - 1


def _effect(name: str, *numbers: float, trend: Trend, basic: float = 0.0) -> int:
    return _row(name, EFFECTS, *numbers, derived=True, basic=basic, trend=trend)


def _warming(number: int, mean: float, std: float) -> int:
    name, trend = f"manifold_warming_{number}", Trend(std / 5, "flow", slope_std=std / 3)
    return _row(name, EFFECTS, mean, std, -1.0, 2.0, 0.3, basic=0.0, trend=trend)


DYNAMICS, FILM, EFFECTS, DISTURBANCES = Group

# Name, group, the prior's mean and standard deviation, lower and upper bound, largest step.
LOG_MANIFOLD = _row("tau_s", DYNAMICS, 0.13, 1.5, 0.003, 5.0, 0.7, log=True)
DEAD_TIME = _row("t_d", DYNAMICS, 0.1, 1.0, 0.0, 3.0, 0.02)
ALPHA = _row("alpha", FILM, 0.78, 0.3, MIN_POLE_GAP, 0.998, 0.15)
# The fast film barely shows in lambda. The priors of β and b keep it from fitting the noise.
BETA = _row("beta", FILM, 0.2, 0.15, 0.0, 0.9, 0.2)
SHARE_B = _row("b", FILM, 0.03, 0.15, -1.0, 1.5, 0.3)
SHARE_C = _row("c", FILM, 0.2, 1.0, 0.005, 1.5, 0.3)
# The small-signal gain of the fuel path.
SHARE_SUM = _row("share_sum", FILM, 1.0, 0.15, 0.2, 3.0, 0.3, derived=True)
LOG_SENSOR = _row(
    "sensor_time_constant_s", DYNAMICS, 0.05, 1.0, 0.001, 1.0, 0.7,
    log=True, derived=True, trend=Trend(0.02, "flow", slope_std=0.06, bank_std=0.1),
)  # fmt: skip

# The sensor's time constant is τ (1 + s) towards lean and τ (1 − s) towards rich.
ASYMMETRY = _effect(
    "sensor_asymmetry", 0.0, 0.15, -0.7, 0.7, 0.2, trend=Trend(0.005, bank_std=0.03)
)
# A second lag ahead of the sensor: mixing in the exhaust, and the meter's filter.
MIXING = _effect(
    "mixing_s", 0.01, 0.0055, 0.0, 0.3, 0.008, trend=Trend(0.0005, "flow", -0.3, 0.002, 0.001)
)
# The share of the dead time that goes inversely with the air flow.
TRANSPORT = _effect("transport_flow_share", 0.45, 0.25, -1.0, 1.5, 0.5, trend=Trend(0.05))
# The share of a cylinder's exhaust that is left over from its last cycle.
RESIDUAL = _effect(
    "residual_share", 0.08, 0.04, -0.2, 0.6, 0.08, trend=Trend(0.015, "load", -0.5, 0.02)
)
# Whether those gases mix as 1 / λ (1) or as λ (0). Left open, since the difference is as small as
# a real engine's other nonlinearities, and yet would decide the residual share.
RESIDUAL_CURVATURE = _effect("residual_curvature", 0.6, 0.6, -3.0, 4.0, 1.0, trend=Trend(0.2))
# The same for exhaust and sensor. They respond to oxygen, which the meter then turns into lambda.
EXHAUST_CURVATURE = _effect("exhaust_curvature", 0.5, 0.5, -2.0, 3.0, 1.0, trend=Trend(0.1))
# The free form of the response of exhaust and meter; model/sensor.py has its equation. The prior
# narrows towards the slow lags, which keeps the response smooth. Outside its bounds the first
# weight would start the response backwards, or more steeply than the sensor can.
SHAPE = tuple(
    _effect(name, *numbers, 0.7, trend=Trend(numbers[1] / 3, "flow", slope_std=numbers[1] / 3))
    for name, numbers in zip(
        SHAPE_NAMES,
        (
            (0.5, 0.4, 0.0, 1.0),
            (0.5, 0.5, -5.0, 5.0),
            (0.0, 0.25, -5.0, 5.0),
            (0.03, 0.08, -5.0, 5.0),
            (0.025, 0.04, -5.0, 5.0),
            (0.02, 0.025, -5.0, 5.0),
        ),
        strict=True,
    )
)
# From the mark at which an injection is computed to that cylinder's intake. It is the crank's, so
# θ holds it in cycles of 720°. It steps by a segment where the pulse grows. With two pulses a
# cycle θ holds the mean of their leads, which a run tells even if it cannot count them.
LEAD = _row(
    "injection_lead_cycles", EFFECTS, 0.5, 0.35, 0.0, 2.0, 0.2,
    basic=0.0, trend=Trend(0.06, "flow", slope_std=0.15),
)  # fmt: skip
# How much older the air flow is than its timestamps.
AIR_AGE = _effect("air_age_s", 0.0, 0.0025, -0.1, 0.3, 0.01, trend=Trend(0.0003, "speed"))
HFM_LAG = _effect(
    "hfm_lag_s", 0.0075, 0.005, -0.1, 0.2, 0.01, trend=Trend(0.0003, "speed", slope_std=0.0015)
)
# Air warms when it is compressed, so pressure overshoots density. Its free form is the share of
# a step that decays with each of WARMING_LAGS_S. Only the first is so quick that the film shows it.
QUICK_WARMING = _warming(1, 0.2, 0.2)
# The share of the HFM's reading that follows slowly.
HFM_TAIL = _effect("hfm_tail_share", 0.02, 0.02, -0.3, 0.5, 0.1, trend=Trend(0.003))
# κ: the slow film's time constant goes with manifold pressure to this power.
FILM_LOAD = _effect(
    "film_load_exponent", -0.15, 0.3, -2.0, 2.0, 0.3, trend=Trend(0.03, slope_std=0.1)
)
# The slow film evaporates all the time (1), or only while the intake valve is open (0).
STEADY_EVAPORATION = _effect("film_steady_evaporation", 0.6, 0.5, -1.5, 2.5, 0.7, trend=Trend(0.1))
# How much an injector's flow falls per rise of the manifold pressure, on an unregulated rail.
RAIL = _effect("rail_droop", 0.03, 0.04, -0.5, 0.5, 0.1, trend=Trend(0.003, "load", 1.0))
# The small-signal gain from the HFM to the manifold: leak air, or an error of the HFM's curve.
AIR_GAIN = _effect(
    "air_gain", 1.0, 0.02, 0.2, 3.0, 0.3, trend=Trend(0.005, "flow", slope_std=0.01), basic=1.0
)

# The HFM's pulsation, as far as a slow bus aliases it into the air.
RIPPLE_COS = _row("ripple_cos", DISTURBANCES, 0.0, 0.1, -1.0, 1.0, 0.2)
RIPPLE_SIN = _row("ripple_sin", DISTURBANCES, 0.0, 0.1, -1.0, 1.0, 0.2)
# How much later the fuel is injected than its mark says; 0 where a counter ties it to the marks.
FUEL_SHIFT = _row("fuel_shift_s", DISTURBANCES, 0.0, FIXED, -0.5, 0.5, 0.01)

OF_LAMBDA = len(TABLE)
"""So many rows come first, and are those that lambda can tell with an HFM."""

# Whether the manifold drains with the present speed (1), or with the mean speed (0).
SPEED_INPUT = _row("speed_input", EFFECTS, 1.0, FIXED, 0.0, 2.0, 1.0, basic=0.0)
# The pressure sensor's lag.
PRESSURE_LAG = _effect("pressure_lag_s", 0.0015, 0.0015, -0.005, 0.3, 0.01, trend=Trend(0.0002))
WARMING = (QUICK_WARMING, _warming(2, 0.04, 0.1), _warming(3, 0.04, 0.06))
# Whether the air input is the manifold's pressure (1), or the HFM's flow (0).
PRESSURE_INPUT = _row("pressure_input", DISTURBANCES, 0.0, FIXED, -1.0, 2.0, 1.0)
# The relative swing of the charge over that of the pressure. Residual gas and the sensor's offset
# make up some of the pressure, and that counts more at a low load.
CHARGE_GAIN = _effect(
    "charge_per_pressure", 1.12, 0.12, 0.3, 4.0, 0.3,
    trend=Trend(0.02, "load", -1.0, 0.04), basic=1.0,
)  # fmt: skip
# How far the pressure's signal trails the manifold: the lags of hose, sensor and filter, and the
# window of its mean. The pressure moves so slowly that these all act as a delay.
PRESSURE_AGE = _effect(
    "pressure_age_s", 0.005, 0.005, -0.1, 0.3, 0.01, trend=Trend(0.0005, "speed", slope_std=0.002)
)
# The share of a cylinder's fuel that was injected a revolution before the rest.
EARLY_FUEL = _row("early_fuel_share", DISTURBANCES, 0.0, FIXED, -1.0, 2.0, 0.3)

COUNT = len(TABLE)
INDEX = {row.name: index for index, row in enumerate(TABLE)}
MEAN, STD, LOWER, UPPER, MAX_STEP = np.array(
    [(row.mean, row.std, row.lower, row.upper, row.max_step) for row in TABLE]
).T
OF_BENCH = [index for index, row in enumerate(TABLE) if row.trend]
"""The parameters that belong to the bench, not to the operating point."""
ABSENT_IF_IDEAL = [*SHAPE, EXHAUST_CURVATURE, LEAD, HFM_TAIL, *WARMING]
"""An ideal bench injects into the intake, and its instruments are plain lags."""
OF_HFM = [LOG_MANIFOLD, HFM_LAG, HFM_TAIL, AIR_GAIN]
OF_PRESSURE = [CHARGE_GAIN, PRESSURE_AGE, *WARMING[1:]]
"""Lambda tells one or the other, by the air input."""
TOLD = np.tile(np.arange(OF_LAMBDA), (2, 1))
"""The parameters that the filter has derivatives for: a row for each value of PRESSURE_INPUT."""
TOLD[1, OF_HFM] = OF_PRESSURE


def is_by_pressure(theta: Floats) -> bool:
    """Whether the air input is the manifold's pressure."""
    return bool(theta[PRESSURE_INPUT] > 0.5)


def last_lead_cycles(theta: Floats) -> float:
    """The lead of the last pulse before an intake, which is the one that results give."""
    return float(theta[LEAD] - theta[EARLY_FUEL] / 2)


def unused(theta: Floats) -> list[int]:
    """The parameters that have no part in the model with this air input."""
    return [*OF_HFM, PRESSURE_LAG] if is_by_pressure(theta) else [CHARGE_GAIN, PRESSURE_AGE]


def in_groups(*groups: Group) -> list[int]:
    """The indices of these groups' parameters."""
    return [index for index, row in enumerate(TABLE) if row.group in groups]


def bounds(theta: Floats) -> tuple[Floats, Floats]:
    """The lower and upper bounds near a parameter vector."""
    upper = UPPER.copy()
    upper[BETA] = _most_beta(theta[ALPHA])
    return LOWER, upper


def bounded(theta: Floats) -> Floats:
    """The nearest parameter vector within the bounds."""
    inside: Floats = np.minimum(np.maximum(theta, LOWER), UPPER)
    inside[BETA] = min(inside[BETA], _most_beta(inside[ALPHA]))
    return inside


def _most_beta(alpha: float) -> float:
    return float(min(UPPER[BETA], max(alpha - MIN_POLE_GAP, 0.0)))
