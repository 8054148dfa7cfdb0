"""The evidence that a result carries beside its numbers."""

from typing import Literal

from pydantic import Field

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


class Benefit(Record):
    """A load step by the model, which is taken as exact and has no noise."""

    load_step_pct: float = Field(description="The step of the air flow.")
    hold_s: float = Field(description="Its length.")
    uncompensated: Excursion = Field(description="The fuel follows the air flow sensor.")
    compensated: Excursion = Field(description="With a stable inverse of these parameters.")
    inverse_is_stable: bool = Field(description="The exact inverse of the film is stable.")


class WarmUp(Record):
    """The film over coolant temperature, from the windows of the run that converged."""

    coolant_c: list[float]
    curves: dict[str, Curve] = Field(
        description="Of alpha, beta, a, b, c and oil_share. a, b and c add up to 1: they are shares"
        " of the fuel that is not lost to the oil. oil_share counts from the warmest window."
    )
