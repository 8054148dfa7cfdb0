"""The settings of `[calibration]`, `[calibration.labels]` and `[calibration.axes]`."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from mixid.settings.mapping import ONE_OR_MORE
from mixid.settings.section import AUTO, Section, SettingsPath
from mixid.settings.xcp import Labelled

Names = Annotated[list[Labelled], ONE_OR_MORE]

NO_WRITING = (
    "mixid cannot write rusEFI's wall model to the ECU, so it can neither prove nor apply it; load"
    " the partial tune of `mixid export` in TunerStudio"
)


class AxisSettings(Section):
    """What the input quantities of the A2L's axes mean. Those of [xcp.inputs] are known."""

    speed: Names = Field(
        [],
        description="The measurement, or several, for the engine's speed. An axis with no input"
        ' goes by its AXIS_PTS, or as "LABEL.X". { label = "n", unit = "rpm" } gives it a unit.',
    )
    load: Names = Field([], description="The same for the relative air charge.")
    pressure: Names = Field([], description="The same for the manifold's absolute pressure.")
    coolant: Names = Field([], description="The same for the coolant's temperature.")

    @model_validator(mode="after")
    def _names_differ(self) -> Self:
        meanings: dict[str, str] = {}
        for meaning, names in self:
            for name in names:
                if (first := meanings.setdefault(name.label, meaning)) != meaning:
                    raise ValueError(f"{name.label} is both {first} and {meaning}; remove one")
        return self


class CalibrationSettings(Section):
    """The ECU's own tables, for export, proof and report."""

    strategy: str | None = Field(
        None,
        description='How the ECU compensates: "two-film", "x-tau", "film-mass" or "rusefi", which'
        " needs only a dataset.",
    )
    a2l: SettingsPath | None = Field(None, description="The tables' A2L. Unset, it is xcp.a2l.")
    dataset: SettingsPath | None = Field(
        None,
        description="A DCM or CDFX file with the tables' present values and axes. A proof reads"
        " them from the ECU, and so does an export if this is unset. For rusefi, your tune (.msq).",
    )
    wall_model: Literal["auto", "constants", "curves"] = Field(
        AUTO,
        description='Whether to fit the "constants" or the "curves" of rusefi. "auto" takes the'
        " curves if the tune runs on them, or if they do clearly better.",
    )
    labels: dict[str, Annotated[list[Labelled], ONE_OR_MORE, Field(min_length=1, max_length=2)]] = (
        Field(
            {},
            description='The label of each of the strategy\'s quantities, as in x = "WW_X", or a'
            " list with one for each bank. Write them in a table [calibration.labels].",
        )
    )
    fixed: dict[str, float] = Field(
        {}, description="The value of a quantity that has no label, as in { lag = 0.05 }."
    )
    films: Literal["auto", "bank", "cylinder"] = Field(
        AUTO,
        description='Whether a "two-film" ECU has films per "bank" or per "cylinder". "auto" is as'
        " the results found the engine.",
    )
    axes: AxisSettings = AxisSettings()

    @property
    def is_of_tune(self) -> bool:
        """Whether the tables are in a tune of TunerStudio, which no A2L describes."""
        return (self.strategy or "").casefold() == "rusefi"

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if self.strategy is None and self != CalibrationSettings.model_construct():
            raise ValueError("set strategy to how the ECU compensates, such as x-tau")
        if self.is_of_tune:
            for key in ("a2l", "labels", "fixed", "films", "axes"):
                if getattr(self, key) != CalibrationSettings.model_fields[key].default:
                    raise ValueError(f"rusefi finds its tables in the tune; remove {key}")
            if not self.dataset:
                raise ValueError('set dataset to your tune, as in dataset = "CurrentTune.msq"')
        elif self.wall_model != AUTO:
            raise ValueError("wall_model is for the strategy rusefi; remove it")
        elif self.strategy is not None and not self.labels:
            raise ValueError("name the ECU's tables in [calibration.labels]")
        return self
