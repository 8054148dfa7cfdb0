"""The curves that a result carries for its report."""

from pydantic import Field

from mixid.results.record import Record


class History(Record):
    """One parameter's estimate as the data came in."""

    value: list[float]
    std: list[float]


class Traces(Record):
    """Times count from the first lambda reading that was used."""

    step_s: float = Field(gt=0, description="Point i is the mean over [i, i + 1) × step_s.")
    measured: list[float | None] = Field(description="Lambda; null in a gap.")
    modelled: list[float | None] = Field(description="The model, run freely on the inputs.")
    history_time_s: list[float]
    history: dict[str, History] = Field(description="Of tau_s, t_d, alpha and c.")
