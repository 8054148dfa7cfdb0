"""The settings of `[procedure]` and `[limits]`."""

from collections.abc import Mapping
from typing import Literal, Self

from pydantic import Field, model_validator

from mixid.settings.section import Section

Shape = Literal["prbs", "chirp", "steps"]

BASIC_COURSE = {
    "sequence": "air-then-fuel",
    "min_excitation_s": 8.0,
    "max_excitation_s": 40.0,
    "tau_s_std_pct": 1.5,
    "t_d_std_ms": 1.0,
    "alpha_std": 0.015,
    "c_std": 0.015,
}
"""The defaults under the basic model. Those of the fields are the full model's."""


class ProcedureSettings(Section):
    """The course of a run. Some defaults differ with estimator.model = "basic"."""

    fuel: Literal["follow", "fixed"] = Field(
        "follow",
        description='"follow": the ECU meters by the air with its compensation off, and mixid only'
        ' trims. "fixed": mixid sets the injection time.',
    )
    sequence: Literal["air-then-fuel", "together"] = Field(
        "together",
        description='"together" probes each path, then excites both at once. "air-then-fuel"'
        " excites one at a time, and is the basic model's default.",
    )
    waveform: Shape = Field("prbs", description='The excitation: "prbs", "chirp" or "steps".')
    adaptive: bool = Field(
        True,
        description="Fit the excitation to the running estimate and stop at the set precision."
        " With false, every run lasts max_excitation_s.",
    )
    min_excitation_s: float = Field(
        14,
        ge=2,
        description="Shortest excitation, air and fuel together; 8 with the basic model. If left"
        " out, it is at most max_excitation_s.",
    )
    max_excitation_s: float = Field(
        50,
        ge=2,
        le=600,
        description="Longest excitation; 40 with the basic model, and 110 on a link with no"
        ' time-out. "air-then-fuel" gives each path half.',
    )
    air_amplitude_pct: float = Field(
        10, ge=1, le=25, description="Largest swing of the air flow to either side."
    )
    fuel_amplitude_pct: float = Field(
        10, ge=1, le=25, description="Largest swing of the injection time to either side."
    )
    tau_s_std_pct: float = Field(
        2.5, gt=0, description="Target standard deviation of tau_s; 1.5 with the basic model."
    )
    t_d_std_ms: float = Field(
        1.5, gt=0, description="Target standard deviation of t_d; 1 with the basic model."
    )
    alpha_std: float = Field(
        0.025, gt=0, description="Target standard deviation of alpha; 0.015 with the basic model."
    )
    c_std: float = Field(
        0.025, gt=0, description="Target standard deviation of c; 0.015 with the basic model."
    )
    confirm_timeout_s: float = Field(
        2,
        ge=0.2,
        le=30,
        description="How long the ECU may take to confirm override or release; 4 over XCP.",
    )

    @model_validator(mode="after")
    def _lengths_are_in_order(self) -> Self:
        if self.min_excitation_s > self.max_excitation_s:
            if "min_excitation_s" in self.model_fields_set:
                raise ValueError("min_excitation_s is above max_excitation_s; lower it")
            # Written through vars(), as the model is frozen. That is safe while it is being built.
            vars(self)["min_excitation_s"] = self.max_excitation_s
        return self

    def with_defaults(self, defaults: Mapping[str, object]) -> "ProcedureSettings":
        """With these values for the keys that the user left out, which still count as left out."""
        written = self.model_dump(exclude_unset=True)
        # An instance keeps its set of written keys, and only the checks across keys run on it.
        unchecked = ProcedureSettings.model_construct(set(written), **{**defaults, **written})
        return ProcedureSettings.model_validate(unchecked)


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
        60,
        ge=5,
        le=3600,
        description="Longest override of the ECU; 120 on a link with no time-out, and 1800 in a"
        " warm-up.",
    )
    min_lambda: float = Field(
        0.8,
        ge=0.6,
        le=1.5,
        description="Rich end of the lambda window; 0.75 on a link with no time-out.",
    )
    max_lambda: float = Field(1.2, ge=0.7, le=2, description="Lean end of the lambda window.")
    max_lean_shift_pct: float = Field(
        8,
        ge=3,
        le=100,
        description="How far lambda may stay above its level before the run, excitation aside.",
    )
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
        5,
        gt=0,
        le=50,
        description="How far speed may leave the operating point during a run, for over 0.2 s."
        " Half as far again aborts at once.",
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
