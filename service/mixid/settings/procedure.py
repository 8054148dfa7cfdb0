"""The settings of `[procedure]` and `[limits]`."""

from typing import Annotated, Literal

from pydantic import Field

from mixid.settings.section import AUTO, OR_AUTO, Auto, Section, auto

Shape = Literal["prbs", "chirp", "steps"]

Target = Annotated[float, Field(gt=0)] | Auto


class ProcedureSettings(Section):
    """The course of a run."""

    fuel: Literal["follow", "fixed"] = Field(
        "follow",
        description='"follow": the ECU meters by the air with its compensation off, and mixid only'
        ' trims. "fixed": mixid sets the injection time.',
    )
    sequence: Literal["air-then-fuel", "together"] = Field(
        "together",
        description='"together" probes each path, then excites both at once. "air-then-fuel"'
        " excites one at a time.",
    )
    waveform: Shape = Field("prbs", description='The excitation: "prbs", "chirp" or "steps".')
    adaptive: bool = Field(
        True,
        description="Fit the excitation to the running estimate and stop at the set precision."
        " With false, every run lasts max_excitation_s.",
    )
    stated_min_excitation_s: Annotated[float, Field(ge=2)] | Auto = Field(
        AUTO,
        alias="min_excitation_s",
        description='Shortest excitation, air and fuel together. "auto" is 14, or 8 once a profile'
        " and manifold pressure have left little doubt in the compensation.",
    )
    max_excitation_s: Annotated[float, Field(ge=2, le=600), OR_AUTO] = auto(
        'Longest excitation; "air-then-fuel" gives each path half. "auto" is 50, or 110 for an'
        " adaptive run on a link with no time-out."
    )
    air_amplitude_pct: float = Field(
        10, ge=1, le=25, description="Largest swing of the air flow to either side."
    )
    fuel_amplitude_pct: float = Field(
        10, ge=1, le=25, description="Largest swing of the injection time to either side."
    )
    tau_s_std_pct: Target = Field(
        AUTO,
        description='A run ends when four standard deviations are down to their targets. "auto" is'
        " 2.5 for that of tau_s; after 20 s, or with little doubt in the compensation, it is any"
        " that is safely within estimator.max_std.",
    )
    t_d_std_ms: Target = Field(AUTO, description="The same for t_d, from 1.5.")
    alpha_std: Target = Field(AUTO, description="The same for alpha, from 0.025.")
    c_std: Target = Field(AUTO, description="The same for c, from 0.025.")
    confirm_timeout_s: Annotated[float, Field(ge=0.2, le=30), OR_AUTO] = auto(
        'How long the ECU may take to confirm override or release. "auto" is 2, or 4 over XCP.'
    )

    @property
    def min_excitation_s(self) -> float:
        """Unless the compensation's doubt is small."""
        stated_s = self.stated_min_excitation_s
        return min(14.0, self.max_excitation_s) if stated_s == AUTO else stated_s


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
    max_run_s: Annotated[float, Field(ge=5, le=3600), OR_AUTO] = auto(
        'Longest override of the ECU. "auto" is 60, or 120 on a link with no time-out, or 1800 in'
        " a warm-up."
    )
    min_lambda: Annotated[float, Field(ge=0.6, le=1.5), OR_AUTO] = auto(
        'Rich end of the lambda window. "auto" is 0.8, or 0.75 on a link with no time-out.'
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
