"""`[sim]`."""

from typing import Literal

from pydantic import Field

from mixid.settings.section import Section


class SimulatorSettings(Section):
    """The virtual engine of `mixid sim` and `mixid demo`."""

    speed_rpm: float = Field(2000, ge=500, le=8000, description="Speed that the test cell holds.")
    load_pct: float = Field(50, ge=10, le=100, description="Load that the test cell holds.")
    coolant_c: float = Field(90, ge=-40, le=215, description="Coolant temperature at the start.")
    warming_k_s: float = Field(0, ge=0, le=5, description="How fast the coolant warms, to 90 °C.")
    seed: int = Field(0, ge=0, description="The same seed gives the same noise.")
    noise: float = Field(
        1, ge=0, le=30, description="Scales the noise: 1 is a typical bench, 0 is none at all."
    )
    film_structure: Literal["bank", "cylinder"] = Field(
        "bank", description='One wall film per "bank", or one per "cylinder".'
    )
    tau_s: float | None = Field(
        None, ge=0.005, le=2, description="Manifold time constant in s, in place of the map's."
    )
    t_d: float | None = Field(
        None,
        ge=0.001,
        le=1,
        description="Dead time of bank 1 in s, in place of the map's. Bank 2's is 10% longer.",
    )
    sensor_time_constant_s: float = Field(
        0.03, ge=0.001, le=1, description="The lambda sensors' true time constant."
    )
    hfm_error_pct: float = Field(
        -1.5, ge=-30, le=30, description="Error of the HFM's reading; negative reads low."
    )
    injector_dead_time_error_ms: float = Field(
        0, ge=-0.5, le=0.5, description="True injector dead time less the one the ECU reports."
    )
    cylinder_imbalance_pct: float = Field(
        0, ge=-50, le=50, description="Extra fuel that the first cylinder's injector gives."
    )
    misfire_pct: float = Field(0, ge=0, le=100, description="Share of combustions that fail.")
    frame_loss_pct: float = Field(0, ge=0, le=100, description="Share of frames that are lost.")
    bus_period_s: float | None = Field(
        None,
        ge=0.001,
        le=0.1,
        description="Period of the HFM and lambda frames, in place of 2 ms and 5 ms.",
    )
    manifold_pressure: bool = Field(False, description="Send manifold pressure every millisecond.")
    ecu_timeout_s: float = Field(
        0.1,
        ge=0.03,
        le=5,
        description="The virtual ECU drops an override this long after the last valid command.",
    )
