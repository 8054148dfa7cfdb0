"""The verdict's rules: whether an estimate has converged, and the reason if it has not.

They judge only figures, which verification.py measures. No real engine obeys the model exactly,
so a flaw of the model must be both certain and large to count.
"""

from typing import NamedTuple

from mixid.results.result import PARAMETER_NAMES
from mixid.signals import AIR_SIGNALS, Signal

ESSENTIAL = ("tau_s", "t_d", "alpha", "c")
"""A result converges only when these are determined, as far as it has them."""
FILM = ("alpha", "beta", "a", "b", "c")

MIN_AIR_SPREAD = 0.006
MIN_FUEL_SPREAD = 0.002
"""Standard deviations, as shares of the means, below which a path counts as not excited."""
NARROW_AIR_SPREAD = 0.03
"""A run that has room to move its throttle has more."""
MIN_EXCITATION_S = 1.0
MIN_TIME_CONSTANTS = 5.0
"""A path must be excited for so many of its time constants to show them."""
MIN_ANSWER = 0.1
"""The least swing of lambda, over that of a path's input, that counts as an answer to it."""

MAX_OUTLIERS_PCT = 25.0
MAX_MEAN_ABS_ERROR_PCT = 5.0
MAX_UNEXPLAINED_PCT = 70.0
NO_RESPONSE_PCT = 95.0
"""With so much of lambda's spread unexplained, the inputs explain none of it."""
MIN_C = 0.04
"""With less, the fuel path starts a sample after the air path, and no ECU could invert the film."""
MAX_CORRELATION_SIGMAS = 5.0
MAX_STEP_MISFIT = 0.04
"""Of the step response, as a share of the step."""
MAX_DISAGREEMENT_SIGMAS = 4.5

MAX_BUS_SHARE = 0.7
"""If the bus's timing alone takes so much of a limit, a longer run would not help."""
MAX_DELAY_STD_S = 0.006
"""As of signals at 20 Hz. Slower ones miss the steps, and then any other check may fail."""
MAX_EXPECTED_GAIN = 2.0
"""With more log-likelihood still to gain, the optimiser has not reached a maximum."""

# Reasons to which the pipeline adds what it knows of where the run came from.
NO_EXCITATION = "There was no excitation: neither the air nor the injection time moved."
NARROW_SWING = "near full throttle or with a deadband, lower the load or move the pedal further."
FASTER_SIGNALS = (
    "; record air, injection time and lambda faster, or the injection time at every segment"
    " (if segment_counter has other timestamps, map injection_counter too)."
)


def essential(is_by_pressure: bool) -> tuple[str, ...]:
    """Manifold pressure has been through the manifold already, and so shows no tau_s."""
    return tuple(name for name in ESSENTIAL if not (is_by_pressure and name == "tau_s"))


def air_name(is_by_pressure: bool) -> str:
    """What a sentence calls the air input."""
    signal = Signal.MANIFOLD_PRESSURE_KPA if is_by_pressure else Signal.AIR_FLOW_KG_H
    return AIR_SIGNALS[signal].name


class Excitation(NamedTuple):
    """How much the inputs moved."""

    air_spread: float
    fuel_spread: float
    air_s: float
    fuel_s: float
    """From each input's first large step to its last."""

    @property
    def of_air(self) -> bool:
        return self.air_spread > MIN_AIR_SPREAD

    @property
    def of_fuel(self) -> bool:
        return self.fuel_spread > MIN_FUEL_SPREAD


class PathModel(NamedTuple):
    """What the fitted model says of the air path or the fuel path."""

    answer: float
    """The swing of lambda that its input causes, over the swing of that input."""
    time_constant_s: float


class Correlation(NamedTuple):
    """How strongly the model's error follows one input."""

    input_name: str
    sigmas: float
    step_misfit: float


class Disagreement(NamedTuple):
    """The gap in one parameter between a part of the run and the rest."""

    parameter: str
    sigmas: float
    limits: float
    """In units of the parameter's limit on std."""


class Figures(NamedTuple):
    """All that the verdict rests on."""

    precise: frozenset[str]
    """The parameters whose std is within its limit."""
    has_free_exhaust: bool
    """The model estimates the response of exhaust and meter, and does not take it as known."""
    excitation: Excitation
    air: PathModel
    fuel: PathModel
    most_c: float
    """The estimate of c plus its std."""
    at_bound: tuple[str, ...]
    """The parameters that a bound of the model has stopped, so that the data do not place them."""
    outliers_pct: float
    mean_abs_error_pct: float
    unexplained_pct: float
    correlations: tuple[Correlation, ...]
    disagreements: tuple[Disagreement, ...]
    bus_share: float
    """The std of t_d or c that the bus's timing causes, as a share of its limit."""
    expected_gain: float
    """The log-likelihood that the optimiser expects of one more iteration."""
    too_coarse: tuple[str, ...] = ()
    """What to say of each signal whose rounding hides its shape."""
    delay_std_s: float = 0.0
    """What the timing of the signals leaves open of lambda's delay."""
    is_by_pressure: bool = False

    @property
    def essential(self) -> tuple[str, ...]:
        return essential(self.is_by_pressure)

    @property
    def air_name(self) -> str:
        return air_name(self.is_by_pressure)

    @property
    def is_blurred(self) -> bool:
        """The signals are too coarse, in value or in time, to tell anything of the engine."""
        return bool(self.too_coarse) or self.delay_std_s > MAX_DELAY_STD_S

    @property
    def responds(self) -> bool:
        """The inputs explain some of lambda."""
        return self.unexplained_pct < NO_RESPONSE_PCT


def reason_not_converged(figures: Figures) -> str | None:
    """None means converged: the essential parameters are determined, and no check fails."""
    if figures.is_blurred:  # that may have hidden the excitation too
        return flaw(figures)
    return _excitation_reason(figures) or flaw(figures) or _precision_reason(figures)


def shows_the_bench(figures: Figures) -> bool:
    """Whether a profile may learn from the run: it is sound, and lacks at most precision."""
    return reason_not_converged(figures._replace(precise=frozenset(ESSENTIAL))) is None


def can_show_faults(figures: Figures) -> bool:
    """Whether what the model misses may be the engine's fault, and not that of the signals."""
    return figures.responds and not (figures.is_blurred or _unanswered_input(figures))


def determined(figures: Figures) -> frozenset[str]:
    """The parameters that the data pin down. A flaw of the model leaves none."""
    if flaw(figures):
        return frozenset()
    excited = excited_parameters(figures.excitation, figures.has_free_exhaust)
    return figures.precise & excited - _too_slow(figures)


def _too_slow(figures: Figures) -> frozenset[str]:
    """The parameters of a path whose time constant the run is too short to show."""
    excitation, slow = figures.excitation, frozenset[str]()
    if excitation.air_s < MIN_TIME_CONSTANTS * figures.air.time_constant_s:
        slow |= set(FILM) if figures.is_by_pressure else {"tau_s"}
    if excitation.fuel_s < MIN_TIME_CONSTANTS * figures.fuel.time_constant_s:
        slow |= set(FILM)
    return slow


def excited_parameters(excitation: Excitation, has_free_exhaust: bool) -> frozenset[str]:
    """Those whose path moved. The others are not determined, whatever their error bars.

    Only the air path tells an exhaust of free form from the film.
    """
    if not (excitation.of_air or excitation.of_fuel):
        return frozenset()
    shows_film = excitation.of_fuel and (excitation.of_air or not has_free_exhaust)
    at_rest = (*(() if excitation.of_air else ("tau_s",)), *(() if shows_film else FILM))
    return frozenset(PARAMETER_NAMES).difference(at_rest)


def flaw(figures: Figures) -> str | None:
    """The first check of the model that fails."""
    if figures.too_coarse:
        return (
            f"{' and '.join(figures.too_coarse)}, which is too coarse for its swing; measure and"
            " save it with finer resolution, or excite harder."
        )
    if figures.is_blurred:
        return f"The timing of the signals is too coarse to show the response{FASTER_SIGNALS}"
    if figures.outliers_pct > MAX_OUTLIERS_PCT:
        return (
            f"{figures.outliers_pct:.0f}% of the lambda readings are outliers; look for misfires or"
            " a faulty sensor."
        )
    error_pct, unexplained_pct = figures.mean_abs_error_pct, figures.unexplained_pct
    if error_pct > MAX_MEAN_ABS_ERROR_PCT or unexplained_pct > MAX_UNEXPLAINED_PCT:
        return (
            f"The model leaves {unexplained_pct:.0f}% of lambda's spread unexplained (mean error"
            f" {error_pct:.1f}%); look for noise, purge or another disturbance."
        )
    if reason := _unanswered_input(figures) or _stopped_at_bound(figures.at_bound):
        return reason
    if reason := _no_direct_share(figures):
        return reason
    for name, sigmas, step_misfit in figures.correlations:
        if sigmas > MAX_CORRELATION_SIGMAS and step_misfit > MAX_STEP_MISFIT:
            return (
                f"What the model misses of lambda is correlated with the {name}, so it does not"
                " describe this engine; check the signals and the film structure."
            )
    for name, sigmas, limits in figures.disagreements:
        if sigmas > MAX_DISAGREEMENT_SIGMAS and limits > 1:
            return (
                f"The parts of the run disagree on {name}; let the engine and the sensors settle,"
                " and repeat the run."
            )
    return None


def _unanswered_input(figures: Figures) -> str | None:
    if figures.excitation.of_fuel and figures.fuel.answer < MIN_ANSWER:
        return (
            "Lambda does not follow the injection time. Check that the ECU applies the injection"
            " time that it reports, and that the signal is this bank's."
        )
    if figures.excitation.of_air and figures.air.answer < MIN_ANSWER:
        source = "measured in the manifold" if figures.is_by_pressure else "the HFM's"
        return (
            f"Lambda does not follow the {figures.air_name}. Check that the signal is {source}, and"
            " that the ECU reports the injection time with all its corrections."
        )
    return None


def _no_direct_share(figures: Figures) -> str | None:
    if figures.most_c < MIN_C:
        return (
            "No fuel seems to burn at once, as if lambda answered the air sooner than the"
            f" injection. Check the age of the {figures.air_name} signal, and its delay_ms in"
            " [mapping]; under the basic model, also state engine.injection_lead_deg."
        )
    return None


def _stopped_at_bound(names: tuple[str, ...]) -> str | None:
    if "t_d" in names:
        return (
            "t_d is at its bound, as if lambda answered before the exhaust could arrive. Check the"
            " clocks of the signals, and delay_ms in [mapping]."
        )
    if names:
        return (
            f"{', '.join(names)} lies at the bound of what an engine can have, so the model does"
            " not describe these data; check the signals, their units and their clocks."
        )
    return None


def _excitation_reason(figures: Figures) -> str | None:
    excitation = figures.excitation
    if not (excitation.of_air or excitation.of_fuel):
        return NO_EXCITATION
    if not (figures.responds or excitation.of_fuel):
        return (
            f"The injection time did not move, and lambda does not follow the {figures.air_name},"
            " which may show only noise. Excite both the air path and the fuel path."
        )
    if not figures.responds:
        return (
            f"Lambda does not follow the {figures.air_name} or the injection time: the excitation"
            " is lost in noise, or the sensor is faulty. Check the sensor, or excite longer and"
            " harder."
        )
    if not excitation.of_air:
        lost = "the film" if figures.is_by_pressure else "tau_s"
        return f"The air path had no excitation, so {lost} is not determined; move the pedal too."
    if not excitation.of_fuel:
        return (
            "The fuel path had no excitation, so the film is not determined; vary the injection"
            " time too."
        )
    if (shorter_s := min(excitation.air_s, excitation.fuel_s)) < MIN_EXCITATION_S:
        return flaw(figures) or (
            f"One path's excitation lasted only {shorter_s:.1f} s, too short to check"
            " one part of it against another; excite for longer."
        )
    return None


def _narrow_air_swing(figures: Figures) -> str:
    """A further sentence, if tau_s is loose and the throttle had little room."""
    if "tau_s" in figures.precise or figures.excitation.air_spread >= NARROW_AIR_SPREAD:
        return ""
    spread = figures.excitation.air_spread
    return f" The {figures.air_name} varied by only {spread:.1%}; {NARROW_SWING}"


def _precision_reason(figures: Figures) -> str | None:
    if slow := [name for name in figures.essential if name in _too_slow(figures)]:
        return (
            f"The excitation was too short for so slow a response to determine {', '.join(slow)};"
            f" excite each path for at least {MIN_TIME_CONSTANTS:g} of its time constants."
        )
    loose = ", ".join(name for name in figures.essential if name not in figures.precise)
    if loose and figures.bus_share > MAX_BUS_SHARE:
        return f"The timing of the signals is too coarse to determine {loose}{FASTER_SIGNALS}"
    if loose:
        return (
            f"The excitation was too short or weak for the noise to determine {loose};"
            " excite longer or harder, or look for the source of the noise."
        ) + _narrow_air_swing(figures)
    if figures.expected_gain > MAX_EXPECTED_GAIN:
        return "The estimator did not settle on one model; check the signals and repeat the run."
    return None
