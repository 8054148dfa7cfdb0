"""`[engine]`, `[sensor]` and `[estimator]`."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from mixid.settings.section import Section

Method = Literal["adaptive-ekf", "wrls", "rml", "lkf", "lkf-iv", "lkf-rate", "augmented-ekf"]


class EngineSettings(Section):
    """The engine on the bench."""

    cylinders: int = Field(
        6, ge=1, le=16, description="Number of cylinders. Left out, segment frames can tell it."
    )
    banks: int = Field(2, ge=1, le=2, description="Number of banks, each with a lambda sensor.")
    displacement_l: float = Field(
        3.2, gt=0, le=100, description="Used only to derive load where the bus has none."
    )
    injector_flow_mg_ms: float = Field(
        2.69, gt=0, description="Static flow of one injector. An error shows only in the gain."
    )
    stoichiometric_ratio: float = Field(
        14.7, ge=3, le=40, description="Air mass per fuel mass at lambda 1."
    )

    @model_validator(mode="after")
    def _banks_are_equal(self) -> Self:
        if self.cylinders % self.banks:
            raise ValueError(f"{self.cylinders} cylinders make no two equal banks; set banks = 1")
        return self


class SensorSettings(Section):
    """The lambda sensor."""

    time_constant_s: Annotated[float, Field(ge=0.001, le=1)] | Literal["estimate"] = Field(
        0.03, description='Time constant, or "estimate". Knowing it sharpens the film.'
    )

    @property
    def known_s(self) -> float | None:
        """The time constant, or None if it is to be estimated."""
        return None if self.time_constant_s == "estimate" else self.time_constant_s


class PrecisionLimits(Section):
    """A parameter is determined when its standard deviation is within these."""

    tau_s_pct: float = Field(3, gt=0, description="Of tau_s, in percent of its value.")
    t_d_ms: float = Field(3, gt=0, description="Of t_d.")
    alpha: float = Field(0.05, gt=0, description="Of alpha.")
    beta: float = Field(0.1, gt=0, description="Of beta.")
    a: float = Field(0.05, gt=0, description="Of a.")
    b: float = Field(0.05, gt=0, description="Of b.")
    c: float = Field(0.04, gt=0, description="Of c.")


class EstimatorSettings(Section):
    """The estimator. The defaults need no tuning."""

    method: Method = Field("adaptive-ekf", description="The estimator.")
    film_structure: Literal["auto", "bank", "cylinder"] = Field(
        "auto", description='One film per "bank" or per "cylinder"; "auto" takes the likelier.'
    )
    max_std: PrecisionLimits = PrecisionLimits()
