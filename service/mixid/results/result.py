"""The result of one run on one bank, as published and stored."""

from typing import Literal, NamedTuple

from pydantic import BaseModel, ConfigDict, Field

Status = Literal["converged", "not_converged", "rejected", "aborted"]
FilmStructure = Literal["bank", "cylinder"]


class Record(BaseModel):
    """Strict JSON: no NaN or Infinity. Unknown keys are kept, so newer files still open whole."""

    model_config = ConfigDict(
        frozen=True, allow_inf_nan=False, extra="allow", serialize_by_alias=True
    )


class Parameter(Record):
    """One estimate."""

    value: float
    std: float = Field(ge=0, description="Standard deviation, in the unit of the value.")
    unit: str
    determined: bool = Field(description="The data pin the parameter down.")


class Parameters(Record):
    """The seven parameters."""

    tau_s: Parameter = Field(description="Time constant of the manifold.")
    t_d: Parameter = Field(description="Dead time from the segment mark to the sensor's response.")
    alpha: Parameter = Field(description="Pole of the slow film, per sample.")
    beta: Parameter = Field(description="Pole of the fast film, per sample.")
    a: Parameter = Field(description="Share of the fuel that enters the slow film.")
    b: Parameter = Field(description="Share of the fuel that enters the fast film.")
    c: Parameter = Field(description="Share of the fuel that is burnt at once.")


class Checks(Record):
    """Evidence for the verdict. A figure that could not be had is null."""

    mean_error_pct: float | None = Field(None, description="Mean of (model − y) / y, run freely.")
    mean_abs_error_pct: float | None = Field(None, description="Mean of its magnitude.")


class Result(Record):
    """The end of one run on one bank."""

    format_version: Literal[1] = Field(1, alias="schema")
    id: str = Field(description="Unique per run and bank, and the same on every delivery.")
    run_id: str = Field(description="Shared by the banks of a run.")
    command_id: str | None = Field(None, description="The id of the command that started the run.")
    source: str = Field(description="The log's path as given, or the CAN channel.")
    bank: int
    speed_rpm: float | None = None
    load_pct: float | None = None
    sample_time_s: float | None = None
    method: str
    film_structure: FilmStructure | None = None
    status: Status
    reason: str | None = Field(None, description="The cause, and what to do about it.")
    parameters: Parameters | None = None
    checks: Checks = Checks()
    notes: tuple[str, ...] = Field((), description="What could not be checked, or looks odd.")


class Origin(NamedTuple):
    """Where a run came from."""

    source: str
    run_id: str
    command_id: str | None = None


class RunningEstimate(Record):
    """What the online estimator knows of one bank so far."""

    bank: int
    samples: int
    sample_time_s: float
    parameters: Parameters
