"""The result of one run on one bank, as published and stored."""

from typing import Literal, NamedTuple

from pydantic import Field, field_validator, model_validator

from mixid.model.film import FilmStructure
from mixid.results.evidence import (
    BenchEvidence,
    Benefit,
    Diagnosis,
    FrequencyResponse,
    Traces,
    WarmUp,
)
from mixid.results.record import Record
from mixid.settings.engine import ModelName

Status = Literal["converged", "not_converged", "rejected", "aborted"]
TauSource = Literal["pressure", "lambda", "none"]


class Parameter(Record):
    """One estimate."""

    value: float
    std: float = Field(ge=0, description="Standard deviation, in the unit of the value.")
    unit: str
    determined: bool = Field(description="The data pin the parameter down.")


class NoValue(Record):
    """In the place of tau_s, where the air comes from manifold pressure."""

    value: None
    std: None
    unit: str
    determined: Literal[False]


NO_VALUE = NoValue(value=None, std=None, unit="s", determined=False)


class Parameters(Record):
    """The seven parameters."""

    tau_s: Parameter | NoValue = Field(
        description="Time constant of the manifold; see derived.tau_s_source."
    )
    t_d: Parameter = Field(description="Dead time from the segment mark to the sensor's response.")
    alpha: Parameter = Field(description="Pole of the slow film, per sample.")
    beta: Parameter = Field(description="Pole of the fast film, per sample.")
    a: Parameter = Field(description="Share of the fuel that enters the slow film.")
    b: Parameter = Field(description="Share of the fuel that enters the fast film.")
    c: Parameter = Field(description="Share of the fuel that is burnt at once.")

    @field_validator("tau_s", mode="before")
    @classmethod
    def _as_one_kind(cls, fields: object) -> object:
        """So that an error names the faulty key, and not both kinds."""
        if not isinstance(fields, dict):
            return fields
        return (NoValue if fields.get("value", 0) is None else Parameter).model_validate(fields)

    @property
    def estimated(self) -> dict[str, Parameter]:
        """Those that have a value, by name."""
        return {
            name: it for name in PARAMETER_NAMES if isinstance(it := getattr(self, name), Parameter)
        }


PARAMETER_NAMES = tuple(Parameters.model_fields)


class Checks(Record):
    """Evidence for the verdict. A figure that could not be had is null."""

    mean_error_pct: float | None = Field(None, description="Mean of (model − y) / y, run freely.")
    mean_abs_error_pct: float | None = Field(None, description="Mean of its magnitude.")
    unexplained_pct: float | None = Field(
        None, description="Spread of model − y, in percent of the spread of y."
    )
    parts_disagree_sigmas: float | None = Field(
        None, description="Largest gap between one part of the run and the rest."
    )
    input_correlation_sigmas: float | None = Field(
        None, description="Largest correlation of the innovations with an input."
    )
    outliers_pct: float | None = Field(None, description="Share of lambda readings left out.")
    tau_s_from_pressure_s: float | None = Field(None, description="By the air-charge observer.")
    cylinder_air_flow_kg_h: float | None = Field(None, description="Its mean, by the same.")
    diagnosis: Diagnosis | None = None
    frequency_response: FrequencyResponse | None = None
    warm_up: WarmUp | None = None
    compensation: Benefit | None = Field(None, description="Only of a converged result.")


class Derived(Record):
    """What else the fit tells.

    Each effect of the bench has its standard deviation beside it, as `mixing_std_s` or
    `residual_share_std`. The full model also gives these:

    - `transport_flow_share`: the share of t_d that goes inversely with the air flow.
    - `residual_curvature`, `exhaust_curvature`: gases mix as 1 / lambda (1) or as lambda (0), in
      the cylinder and behind it.
    - `film_steady_evaporation`: the film evaporates always (1), or only during intake (0).
    - `exhaust_shape_1` to `_6`: the free-form response of exhaust and meter, as weights on a chain
      of lags from 8 to 400 ms.
    - `pressure_lag_s`: the lag of the manifold pressure sensor.
    - `manifold_warming_1` to `_3`, with no HFM: the shares by which the pressure overshoots the
      density, and which fade in 25, 120 and 500 ms.
    - `pressure_age_s`, with no HFM: how far the pressure's signal trails the manifold.
    - `early_fuel_share`, with batch injection: what is injected a revolution before the rest.
    """

    tau_slow_s: float = Field(description="Time constant of the slow film.")
    tau_fast_s: float = Field(description="Time constant of the fast film.")
    gain: float = Field(description="Measured lambda over the one that air and fuel predict.")
    share_sum: float = Field(description="a + b + c before normalising: the small-signal gain.")
    share_sum_std: float
    sensor_time_constant_s: float
    sensor_time_constant_std_s: float = Field(description="Zero where it was taken as exact.")
    unphysical: bool = Field(description="A share is outside 0 to 1, or the sum is far from 1.")
    tau_s_source: TauSource = Field(
        "lambda",
        description='"pressure": tau_s is the manifold\'s own. "lambda": it is the one that lambda'
        ' sees, which includes the film\'s response to load. "none": the air is from manifold'
        " pressure, so tau_s has no value.",
    )
    # The full model's effects. The basic model gives none, and takes them as 0.
    sensor_asymmetry: float | None = Field(None, description="s in τ (1 ± s), + towards lean.")
    mixing_s: float | None = Field(None, description="A second lag, ahead of the sensor.")
    residual_share: float | None = Field(None, description="Of the exhaust, from the last cycle.")
    injection_lead_s: float | None = Field(
        None, description="From an injection's mark to the middle of its intake. t_d includes it."
    )
    air_age_s: float | None = Field(None, description="Of the air signal, at its timestamps.")
    hfm_lag_s: float | None = Field(None, description="The HFM's first-order lag.")
    hfm_tail_share: float | None = Field(None, description="Of its reading, which follows slowly.")
    film_load_exponent: float | None = Field(None, description="κ in τ_slow ∝ pressure^κ.")
    rail_droop: float | None = Field(None, description="Injector flow lost per pressure gained.")
    air_gain: float | None = Field(None, description="Small-signal gain from HFM to manifold.")
    charge_per_pressure: float | None = Field(
        None, description="With no HFM: the relative swing of the charge over the pressure's."
    )
    manifold_fill_s: float | None = Field(
        None,
        description="With no HFM: roughly how fast the pressure followed the throttle. It only"
        " shapes the predicted load step.",
    )


class SetPoint(Record):
    """The operating point that the test cell was asked for."""

    speed_rpm: float = Field(gt=0)
    load_pct: float = Field(gt=0)


class Conditions(Record):
    """The engine and its ECU during the run. What is unknown is null."""

    coolant_c: float | None = Field(None, description="Mean; of a warm-up, in its last window.")
    intake_air_c: float | None = Field(None, description="Mean temperature of the intake air.")
    manifold_pressure_kpa: float | None = Field(None, description="Mean absolute pressure.")
    lambda_before: float | None = Field(None, description="This bank's, before the override.")
    ecu_software: str | None = Field(None, description="The ECU's EPK.")
    mixid_version: str | None = None


class Kind(NamedTuple):
    """What a result's numbers mean. Only those of one kind measure the same things."""

    model: ModelName
    tau_s_source: TauSource

    @property
    def is_by_pressure(self) -> bool:
        """The air was from manifold pressure and speed."""
        return self.tau_s_source == "none"


class Result(Record):
    """The end of one run on one bank."""

    format_version: Literal[1] = Field(1, alias="schema")
    id: str = Field(description="Unique per run and bank, and the same on every delivery.")
    run_id: str = Field(description="Shared by the banks of a run.")
    command_id: str | None = Field(None, description="The id of the command that started the run.")
    supersedes: str | None = Field(
        None, description="The id of the result that this one refines, and takes the place of."
    )
    source: str = Field(description="The log's path as given, or the CAN channel.")
    time: str | None = Field(None, description="When the run began, in ISO 8601 and UTC.")
    comment: str | None = Field(None, description="That of its command, or as amended.")
    excluded: str | None = Field(None, description="Why the run is set aside. Do not use it then.")
    amended: str | None = Field(
        None, description="When comment or excluded last changed. Of copies, the latest counts."
    )
    bank: int
    speed_rpm: float | None = None
    load_pct: float | None = None
    set_point: SetPoint | None = Field(None, description="Null outside a campaign.")
    conditions: Conditions = Conditions()
    sample_time_s: float | None = None
    duration_s: float | None = Field(None, description="Length of the data that were used.")
    method: str
    model: ModelName | None = Field(None, description="Null in results of release 0.1.0: basic.")
    profile: str | None = Field(None, description="The id of the bench profile that was used.")
    film_structure: FilmStructure | None = None
    status: Status
    reason: str | None = Field(None, description="The cause, and what to do about it.")
    parameters: Parameters | None = None
    derived: Derived | None = None
    checks: Checks = Checks()
    notes: tuple[str, ...] = Field((), description="What could not be checked, or looks odd.")
    traces: Traces | None = None
    bench_evidence: BenchEvidence | None = Field(None, description="Only of a run with no flaw.")

    @property
    def kind(self) -> Kind:
        """Of a result with parameters."""
        if self.model != "full":
            return Kind("basic", "lambda")
        return Kind("full", self.derived.tau_s_source if self.derived else "lambda")

    @model_validator(mode="before")
    @classmethod
    def _with_run_id(cls, fields: object) -> object:
        """A result that other programs wrote or trimmed may have only its id."""
        if isinstance(fields, dict) and fields.get("run_id") is None:
            run_id = str(fields.get("id")).removesuffix(f"-{fields.get('bank')}")
            return fields | {"run_id": run_id}
        return fields


class Origin(NamedTuple):
    """Where a run came from."""

    source: str
    run_id: str
    command_id: str | None = None
    time: str | None = None
    """By the daemon's clock. A recording's stamps give it for a replay."""
    comment: str | None = None


class RunningEstimate(Record):
    """What the online estimator knows of one bank so far."""

    bank: int
    samples: int
    sample_time_s: float
    parameters: Parameters
    injection_lead_s: float = Field(
        0.0, description="How far the charge is ahead of its fuel: the lead plus the air's age."
    )
    injection_lead_std_s: float = Field(0.0, ge=0, description="Its standard deviation.")
    manifold_fill_s: float | None = Field(None, description="As in a result's `derived`.")
    compensation_doubt_pct: float | None = Field(
        None,
        description="What the parameters' doubt adds, in squares, to lambda's RMS excursion in the"
        " standard load step. Only with a profile and manifold pressure, once they are determined.",
    )
