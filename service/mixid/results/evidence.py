"""The evidence that a result carries beside its numbers."""

from typing import Literal

from pydantic import Field

from mixid.model.film import FilmStructure
from mixid.results.record import Record


class Curve(Record):
    """An estimate at each of several times or temperatures."""

    value: list[float]
    std: list[float]


class Traces(Record):
    """Times count from the first lambda reading that was used."""

    step_s: float = Field(gt=0, description="Point i is the mean over [i, i + 1) × step_s.")
    measured: list[float | None] = Field(description="Lambda; null in a gap.")
    modelled: list[float | None] = Field(description="The model, run freely on the inputs.")
    cylinder_air_flow_kg_h: list[float | None] | None = Field(
        None, description="By the air-charge observer, where the bus has manifold pressure."
    )
    history_time_s: list[float]
    history: dict[str, Curve] = Field(description="Of tau_s, t_d, alpha and c.")


class PathResponse(Record):
    """Lambda over one input, both in shares of their means, per band of frequency."""

    frequency_hz: list[float]
    gain: list[float]
    phase_deg: list[float] = Field(description="Dead time included; 0 at rest for both paths.")
    coherence: list[float] = Field(description="Of lambda and this input, less the other's part.")
    model_gain: list[float]
    model_phase_deg: list[float]
    parts_at_hz: list[float] = Field(description="Where data and model differ at high coherence.")


class FrequencyResponse(Record):
    """Straight from the data. A path that was not excited is null."""

    air: PathResponse | None = None
    fuel: PathResponse | None = None


Finding = Literal[
    "none",
    "cannot_tell",
    "slow_sensor",
    "injector_dead_time",
    "cylinder_imbalance",
    "misfire",
    "unannounced_fuel",
]


class Diagnosis(Record):
    """The likeliest fault of the engine or its instruments."""

    finding: Finding
    text: str = Field(description="The same in plain words.")
    log_likelihood: dict[str, float] = Field(description="Of each fault over a sound engine.")
    has_fault: bool = Field(description="Something is wrong, even if the data cannot tell what.")


class Excursion(Record):
    """How far lambda strays after a load step, in percent of where it comes to rest."""

    peak_pct: float
    rms_pct: float = Field(description="Over the length of the step.")


class EcuValues(Record):
    """One bank's compensation, as the ECU holds it."""

    tau_s: float = Field(description="Lag of the air flow, in s.")
    alpha: float = Field(description="Pole of the slow film, per update of a film.")
    beta: float = Field(description="Pole of the fast film, per update of a film.")
    a: float
    b: float
    films: float = Field(description="1, or the bank's cylinders if each has its own film.")


class BrakeResponse(Record):
    """How the speed followed the cylinders' charge in the run."""

    yield_share: float = Field(description="Speed gained per charge gained, before recovery.")
    lag_s: float = Field(ge=0)
    recovery_s: float = Field(ge=0)


class Benefit(Record):
    """A load step by the model, with no noise. Excursions are RMS over the parameters' doubt.

    Results of release 0.1.0 take the parameters as exact, and end with `inverse_is_stable`.
    """

    load_step_pct: float = Field(description="The step of the air flow.")
    hold_s: float = Field(description="Its length.")
    uncompensated: Excursion = Field(description="The fuel follows the air flow sensor.")
    compensated: Excursion = Field(description="With `values` in the ECU.")
    inverse_is_stable: bool = Field(description="The exact inverse of the film is stable.")
    at_most: Excursion | None = Field(None, description="The 95% bound of `compensated`.")
    if_exact: Excursion | None = Field(
        None, description="What `values` would leave if the parameters had no error."
    )
    values: EcuValues | None = Field(None, description="The best for the ECU at this point.")
    brake: BrakeResponse | None = Field(None, description="Null with the basic model.")


class WarmUp(Record):
    """The film over coolant temperature, from the windows of the run that converged."""

    coolant_c: list[float]
    curves: dict[str, Curve] = Field(
        description="Of alpha, beta, a, b, c and oil_share. a, b and c add up to 1: they are shares"
        " of the fuel that is not lost to the oil. oil_share counts from the warmest window."
    )
    film_structure: FilmStructure | None = Field(None, description="Null: that of the result.")


class BenchEvidence(Record):
    """What the run says of the bench, for a profile: the log-likelihood −½ xᵀ J x + hᵀ x."""

    parameters: list[str] = Field(description="The entries of x. The sensor's is a logarithm.")
    information: list[list[float]] = Field(description="J.")
    pull: list[float] = Field(description="h.")
    cylinder_log_odds: float = Field(description="For a film per cylinder over one per bank.")
