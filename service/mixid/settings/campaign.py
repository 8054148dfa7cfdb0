"""The settings of `[campaign]`."""

from typing import Self

from pydantic import Field, model_validator

from mixid.settings.section import Section


class CampaignSettings(Section):
    """Runs over many operating points. [limits] bounds their speeds."""

    max_load_pct: float = Field(
        100, gt=0, le=400, description="Highest load that the test cell may be asked for."
    )
    speed_tolerance_pct: float = Field(
        2, gt=0, le=20, description="How far speed may be from the set point, in % of it."
    )
    load_tolerance_pct: float = Field(
        2, gt=0, le=20, description="How far load may be from the set point, in % of full load."
    )
    settle_s: float = Field(
        3, ge=0, le=1800, description="How long the engine must be at a point before its run."
    )
    arrive_timeout_s: float = Field(
        60, gt=0, le=3600, description="How long an attempt waits for the engine to settle there."
    )
    pause_after: int = Field(
        3, ge=1, description="Pause after this many aborted runs, or points with no data, in a row."
    )
    resume_within_s: float = Field(
        600,
        ge=0,
        description="A campaign goes on by itself after an outage of the daemon or the broker up"
        " to this long; after a longer one it waits for `resume`. With 0 it always waits.",
    )

    @model_validator(mode="after")
    def _leaves_time_to_arrive(self) -> Self:
        if self.settle_s >= self.arrive_timeout_s:
            raise ValueError("arrive_timeout_s includes settle_s, so it must be longer; raise it")
        return self
