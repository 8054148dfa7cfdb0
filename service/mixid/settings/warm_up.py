"""The settings of `[warm_up]`."""

from pydantic import Field

from mixid.settings.section import Section


class WarmUpSettings(Section):
    """Tracking the film while the engine warms."""

    enabled: bool = Field(
        False, description="Runs start on a cold engine, and give a curve over its temperature."
    )
    window_s: float = Field(
        15, ge=5, le=120, description="Length of the data behind each point of the curves."
    )
    min_coolant_c: float = Field(10, description="The coldest engine on which a warm-up starts.")
    end_c: float = Field(80, description="The coolant temperature at which a warm-up ends.")
