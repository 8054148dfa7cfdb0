"""`[procedure]` and `[limits]`."""

from typing import Literal, Self

from pydantic import Field, model_validator

from mixid.settings.section import Section

Shape = Literal["prbs", "chirp", "steps"]


class ProcedureSettings(Section):
    """The course of a run."""

    sequence: Literal["air-then-fuel", "together"] = Field(
        "air-then-fuel",
        description='"air-then-fuel" excites one path at a time. "together" probes each, then'
        " excites both at once, each with about half the swing.",
    )
    waveform: Shape = Field("prbs", description='The excitation: "prbs", "chirp" or "steps".')
    adaptive: bool = Field(
        True,
        description="Fit the excitation to the running estimate and stop at the set precision."
        " With false, every run lasts max_excitation_s.",
    )
    min_excitation_s: float = Field(8, ge=2, description="Shortest excitation, all steps together.")
    max_excitation_s: float = Field(
        40, ge=2, le=600, description='Longest excitation. "air-then-fuel" gives each step half.'
    )
    air_amplitude_pct: float = Field(
        10, ge=1, le=25, description="Largest swing of the air flow to either side."
    )
    fuel_amplitude_pct: float = Field(
        10, ge=1, le=25, description="Largest swing of the injection time to either side."
    )
    tau_s_std_pct: float = Field(1.5, gt=0, description="Precision wanted of tau_s.")
    t_d_std_ms: float = Field(1.0, gt=0, description="Precision wanted of t_d.")
    alpha_std: float = Field(0.015, gt=0, description="Precision wanted of alpha.")
    c_std: float = Field(0.015, gt=0, description="Precision wanted of c.")
    confirm_timeout_s: float = Field(
        2, ge=0.2, le=30, description="How long the ECU may take to confirm override or release."
    )

    @model_validator(mode="after")
    def _lengths_are_in_order(self) -> Self:
        if self.min_excitation_s > self.max_excitation_s:
            raise ValueError("min_excitation_s is above max_excitation_s; lower it")
        return self


class LimitSettings(Section):
    """What a run may do to the engine, and when it is aborted."""

    max_pedal_offset_pct: float = Field(
        5, gt=0, le=25, description="Largest pedal offset to either side, in % of pedal travel."
    )
    max_trim_pct: float = Field(
        12, ge=1, le=25, description="Largest injection trim to either side."
    )
    min_injection_ms: float = Field(
        0.5, gt=0, description="Shortest fixed injection time (effective, trim included)."
    )
    max_injection_ms: float = Field(
        25, gt=0, le=65, description="Longest fixed injection time (effective, trim included)."
    )
    max_injection_change_pct: float = Field(
        25,
        ge=2,
        le=50,
        description="How far the fixed injection time, trim included, may be from the ECU's own.",
    )
    max_run_s: float = Field(
        60, ge=5, le=3600, description="Longest override of the ECU; 1800 in a warm-up."
    )
    min_lambda: float = Field(0.8, ge=0.6, le=1.5, description="Rich end of the lambda window.")
    max_lambda: float = Field(1.2, ge=0.7, le=2, description="Lean end of the lambda window.")
    misfire_s: float = Field(
        0.25, ge=0, le=2, description="How long lambda may be outside its window, as in a misfire."
    )
    min_speed_rpm: float = Field(500, gt=0, description="Lowest engine speed.")
    max_speed_rpm: float = Field(7000, gt=0, description="Highest engine speed.")
    min_coolant_c: float = Field(70, description="Coolant temperature of a warm engine.")
    max_coolant_c: float = Field(115, description="Highest coolant temperature.")
    steady_speed_pct: float = Field(
        2, gt=0, le=20, description="How far speed may vary in the 2 s before a run."
    )
    steady_air_pct: float = Field(
        5, gt=0, le=20, description="How far the air flow may vary in the 2 s before a run."
    )
    max_speed_change_pct: float = Field(
        5, gt=0, le=50, description="How far speed may leave the operating point during a run."
    )
    stale_s: float = Field(
        0.3,
        ge=0.02,
        le=5,
        description="Longest time with no valid reading of a signal; ten times this for coolant.",
    )
    ecu_timeout_s: float = Field(
        0.1, ge=0.03, le=5, description="Time after the last command at which the ECU takes over."
    )

    @model_validator(mode="after")
    def _ranges_are_in_order(self) -> Self:
        for name in ("injection_ms", "lambda", "speed_rpm", "coolant_c"):
            if getattr(self, f"min_{name}") >= getattr(self, f"max_{name}"):
                raise ValueError(f"min_{name} is not below max_{name}; correct one of them")
        return self
