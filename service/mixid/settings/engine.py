"""`[engine]`, `[sensor]` and `[estimator]`."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from mixid.settings.section import Section


class EngineSettings(Section):
    """The engine on the bench."""

    cylinders: int = Field(6, ge=1, le=16, description="Number of cylinders.")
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


class EstimatorSettings(Section):
    """The estimator. The defaults need no tuning."""

    method: Literal["adaptive-ekf"] = Field("adaptive-ekf", description="The estimator.")
