"""The settings of `[engine]`, `[sensor]` and `[estimator]`."""

from collections.abc import Container
from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from mixid.settings.section import AUTO, Auto, Section, SettingsPath
from mixid.signals import Signal, air_signal

Method = Literal["adaptive-ekf", "wrls", "rml", "lkf", "lkf-iv", "lkf-rate", "augmented-ekf"]
ModelName = Literal["full", "basic"]

AIR_DENSITY_G_L = 1.188
"""At 100 kPa and 20 °C: the charge that counts as full load."""


class EngineSettings(Section):
    """The engine on the bench."""

    stated_cylinders: Annotated[int, Field(ge=1, le=16)] | Auto = Field(
        AUTO,
        alias="cylinders",
        description='Number of cylinders. With "auto" a replay takes what the segment frames show,'
        " and else it is 6. A number is checked against the frames.",
    )
    stated_banks: Annotated[int, Field(ge=1, le=2)] | Auto = Field(
        AUTO,
        alias="banks",
        description='Number of banks, each with a lambda sensor. "auto" is as above, and else 2.',
    )
    air_input: Literal["auto", "hfm", "pressure"] = Field(
        AUTO,
        description='What tells the cylinders\' air: the "hfm", or manifold "pressure" and speed'
        ' (speed-density). "auto" is the HFM if it is on the bus.',
    )
    stated_injections: int | Auto = Field(
        AUTO,
        alias="injections_per_cycle",
        description="How often an injector opens in 720°: 1, or 2 for batch injection with half of"
        ' the fuel in each revolution. Injectors may open together. "auto" is 1, unless lambda'
        " shows 2 on an engine with no HFM.",
    )
    displacement_l: float | None = Field(
        None,
        gt=0,
        le=100,
        description="Used only to derive load where the bus has none. Unset, results name the load"
        " of a 3.2 l engine, and no safety rule relies on that.",
    )
    injector_flow_mg_ms: float = Field(
        2.69, gt=0, description="Static flow of one injector. An error in it affects only the gain."
    )
    stoichiometric_ratio: float = Field(
        14.7, ge=3, le=40, description="Air mass per fuel mass at lambda 1."
    )
    injection_lead_deg: float | None = Field(
        None,
        ge=0,
        le=1080,
        description="From the mark at which an injection is computed to the middle of that"
        " cylinder's intake, if known and the same over the map. Left out, the full model"
        " estimates it, and the basic model takes 0.",
    )

    @property
    def cylinders(self) -> int:
        return 6 if self.stated_cylinders == AUTO else self.stated_cylinders

    @property
    def banks(self) -> int:
        return 2 if self.stated_banks == AUTO else self.stated_banks

    @property
    def injections_per_cycle(self) -> int:
        return 1 if self.stated_injections == AUTO else self.stated_injections

    @property
    def fuel_mg_per_ms(self) -> float:
        """What a cylinder gets in a cycle, per effective injection time."""
        return self.injector_flow_mg_ms * self.injections_per_cycle

    def air_signal(self, present: Container[str]) -> Signal:
        """The signal that tells the cylinders' air, where these are present."""
        stated = {"hfm": Signal.AIR_FLOW_KG_H, "pressure": Signal.MANIFOLD_PRESSURE_KPA}
        return stated.get(self.air_input) or air_signal(present)

    def charge_mg(self, pressure_kpa: float) -> float:
        """What a cylinder would trap if it filled perfectly."""
        return pressure_kpa * 10 * AIR_DENSITY_G_L * (self.displacement_l or 3.2) / self.cylinders

    def load_pct(self, air_kg_h: float, speed_rpm: float) -> float:
        """The load that this air flow gives."""
        charge_g = air_kg_h / 3.6 * 120 / speed_rpm
        return 100 * charge_g / (AIR_DENSITY_G_L * (self.displacement_l or 3.2))

    @field_validator("stated_injections")
    @classmethod
    def _is_modelled(cls, count: int | Auto) -> int | Auto:
        if count not in (1, 2, AUTO):
            raise ValueError(
                "mixid models 1 or 2; for single-point injection or more squirts, it has no model"
            )
        return count

    @model_validator(mode="after")
    def _banks_are_equal(self) -> Self:
        if self.cylinders % self.banks:
            raise ValueError(f"{self.cylinders} cylinders make no two equal banks; set banks = 1")
        return self


class SensorSettings(Section):
    """The lambda sensor."""

    time_constant_s: Annotated[float, Field(ge=0.001, le=1)] | Literal["auto", "estimate"] = Field(
        AUTO,
        description='Time constant, or "estimate". Knowing it sharpens the film. With "auto" the'
        " full model estimates it, and the basic model takes 0.03.",
    )
    accuracy_pct: float = Field(
        25,
        ge=0.5,
        le=100,
        description="Standard deviation of that time constant. The basic model takes it as exact.",
    )

    def known_s(self, model: ModelName) -> float | None:
        """The time constant that a model is given, or None if it is to estimate it."""
        if not isinstance(self.time_constant_s, str):
            return self.time_constant_s
        return 0.03 if self.time_constant_s == AUTO and model == "basic" else None


class PrecisionLimits(Section):
    """A parameter is determined when its standard deviation is within these."""

    tau_s_pct: float = Field(5, gt=0, description="Limit for tau_s, in percent of its value.")
    t_d_ms: float = Field(3, gt=0, description="Limit for t_d.")
    alpha: float = Field(0.05, gt=0, description="Limit for alpha.")
    beta: float = Field(0.1, gt=0, description="Limit for beta.")
    a: float = Field(0.05, gt=0, description="Limit for a.")
    b: float = Field(0.05, gt=0, description="Limit for b.")
    c: float = Field(0.04, gt=0, description="Limit for c.")


class EstimatorSettings(Section):
    """The estimator. The defaults need no tuning."""

    method: Method = Field("adaptive-ekf", description="The estimator.")
    model: ModelName = Field(
        "full",
        description='"full" also estimates the lags of HFM and exhaust, residual gas and the like.'
        ' "basic" assumes that the bench has none, and that the sensor is as set.',
    )
    profile: SettingsPath | None = Field(
        None,
        description="A bench profile from `mixid learn`: the full model's prior, in place of"
        " [sensor].",
    )
    film_structure: Literal["auto", "bank", "cylinder"] = Field(
        "auto", description='One film per "bank" or per "cylinder"; "auto" takes the likelier.'
    )
    max_std: PrecisionLimits = PrecisionLimits()

    def why_unfit(self, air: Signal) -> str | None:
        """Why it cannot work from this signal."""
        if air is Signal.AIR_FLOW_KG_H or self.uses_full_model:
            return None
        return (
            "With no air flow, the air comes from manifold pressure, which needs the default"
            " estimator. Remove model and method from [estimator]."
        )

    @property
    def uses_full_model(self) -> bool:
        """The other methods know only the basic model."""
        return self.model == "full" and self.method == "adaptive-ekf"
