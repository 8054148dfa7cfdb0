"""The settings of `[sim]`."""

from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from mixid.settings.section import Section

BASIC_ENGINE: dict[str, float] = {
    "sensor_time_constant_s": 0.03,
    "sensor_asymmetry": 0.0,
    "mixing_s": 0.0,
    "transport_flow_share": 0.0,
    "residual_share": 0.0,
    "hfm_lag_s": 0.0,
    "film_load_exponent": 0.0,
    "unregulated_rail": False,
    "brake_yield_pct": 0.0,
    "pressure_lag_s": 0.0,
    "pressure_offset_kpa": 0.0,
    "sensor_tail_share": 0.0,
    "hfm_tail_share": 0.0,
}
"""The defaults under `model = "basic"`. Those of the fields are the physical engine's."""
PHYSICAL_ONLY = (
    "injection_end_deg",
    "mark_angle_deg",
    "injection_lead_deg",
    "manifold_cooling_s",
    "hfm_age_s",
    "runner_spread_pct",
    "meter_loop_hz",
    "meter_damping",
    "meter_filter_s",
    "meter_period_s",
)


MAX_EPK_LENGTH = 64


class VirtualSlaveSettings(Section):
    """The virtual ECU as an XCP slave. `mixid sim` serves it if xcp.a2l is set."""

    strategy: Literal["x-tau", "film-mass"] | None = Field(
        None,
        description='The ECU compensates by tables in its memory, as "x-tau" or "film-mass". Unset,'
        " it has the one rough set of values that it has on CAN.",
    )
    byte_order: Literal["little", "big"] = Field(
        "little", description='Of its memory and its packets: "little" or "big".'
    )
    identification: Literal["absolute", "byte", "word", "aligned_word"] = Field(
        "absolute",
        description='How a DAQ packet begins: with an "absolute" ODT number, or with a relative one'
        ' and the list\'s number as a "byte", "word" or "aligned_word".',
    )
    timestamp_bytes: Literal[0, 1, 2, 4] = Field(
        4, description="Size of a DAQ timestamp: 1, 2 or 4, or 0 for none."
    )
    timestamp_tick_ns: int = Field(1000, ge=1, le=10**9, description="One step of a timestamp.")
    clock_drift_ppm: float = Field(
        0, ge=-10_000, le=10_000, description="How much too fast the ECU's clock runs."
    )
    batch_ms: float = Field(
        0, ge=0, le=1000, description="DAQ packets are held, and sent together at this period."
    )
    write_delay_ms: float = Field(
        0, ge=0, le=5000, description="An acknowledged write comes into force this much later."
    )
    minimal: bool = Field(
        False, description="Offer only the commands that calibration and dynamic DAQ must have."
    )
    locked: bool = Field(
        False,
        description="Calibration and DAQ need a key: each byte of the seed, exclusive-or 0x5A.",
    )
    epk: str = Field(
        "MIXID_VIRTUAL_ECU_1.0",
        min_length=1,
        max_length=MAX_EPK_LENGTH,
        description="The identifier of the ECU's software.",
    )
    watchdog: bool = Field(
        False,
        description="The ECU uses its default values while the counter WDCTR has not changed for"
        " sim.ecu_timeout_s.",
    )

    @field_validator("timestamp_tick_ns")
    @classmethod
    def _can_be_stated(cls, tick_ns: int) -> int:
        if int(str(tick_ns).rstrip("0")) > 0xFFFF:
            raise ValueError("XCP states a tick as up to 65535 times a power of ten; round it")
        return tick_ns

    @field_validator("epk")
    @classmethod
    def _is_plain_text(cls, epk: str) -> str:
        if not (epk.isascii() and epk.isprintable()) or set(epk) & set('"\\'):
            raise ValueError("use printable ASCII, with no quotes or backslashes")
        return epk


class SimulatorSettings(Section):
    """The virtual engine of `mixid sim` and `mixid demo`."""

    model: Literal["physical", "basic"] = Field(
        "physical",
        description='"physical" is stepped by crank angle, with the timing and the instruments of'
        ' a real bench. "basic" has the seven parameters and a sensor of 30 ms alone: the keys from'
        " sensor_asymmetry to hfm_tail_share then default to off, and hold if set. The keys from"
        ' injection_end_deg to meter_period_s need "physical".',
    )
    speed_rpm: float = Field(2000, ge=500, le=8000, description="Speed that the test cell holds.")
    load_pct: float = Field(50, ge=10, le=100, description="Load that the test cell holds.")
    coolant_c: float = Field(90, ge=-40, le=215, description="Coolant temperature at the start.")
    warming_k_s: float = Field(
        0, ge=0, le=5, description="How fast the coolant warms, until it is warm."
    )
    target_lambda: float = Field(
        1, ge=0.7, le=1.5, description="The lambda that the ECU aims at; below 1 it enriches."
    )
    seed: int = Field(0, ge=0, description="The same seed gives the same noise.")
    noise: float = Field(
        1, ge=0, le=30, description="Scales the noise: 1 is a typical bench, 0 is none at all."
    )
    film_structure: Literal["bank", "cylinder"] = Field(
        "cylinder",
        description='One wall film per "cylinder", or one per "bank", which is the default of the'
        " basic engine.",
    )
    tau_s: float | None = Field(
        None,
        ge=0.005,
        le=2,
        description="Manifold time constant in s; replaces the engine map's.",
    )
    t_d: float | None = Field(
        None,
        ge=0.001,
        le=1,
        description="Bank 1's dead time in s; replaces the engine map's. Bank 2's is 10% longer."
        " The injection's lead adds to it.",
    )
    sensor_time_constant_s: float = Field(
        0.041, ge=0.001, le=1, description="The lambda sensors' true time constant."
    )
    sensor_asymmetry: float = Field(
        0.07,
        ge=-0.9,
        le=0.9,
        description="The sensors' lag is longer by this share towards lean, and shorter towards"
        " rich.",
    )
    mixing_s: float = Field(
        0.013,
        ge=0,
        le=0.2,
        description="Lag of the mixing in the exhaust at 2000 rpm and 50% load. It falls with"
        " the flow.",
    )
    transport_flow_share: float = Field(
        0.5, ge=0, le=1, description="Share of the dead time that goes inversely with the flow."
    )
    residual_share: float = Field(
        0.105,
        ge=0,
        le=0.4,
        description="Share of a cylinder's exhaust that is from its last cycle, at 50% load. It"
        " falls with the load.",
    )
    hfm_lag_s: float = Field(0.009, ge=0, le=0.2, description="The HFM's time constant.")
    film_load_exponent: float = Field(
        -0.3,
        ge=-2,
        le=2,
        description="The slow film's time constant goes with manifold pressure to this power.",
    )
    unregulated_rail: bool = Field(
        True, description="The injectors' flow falls as manifold pressure rises."
    )
    brake_yield_pct: float = Field(
        1.1,
        ge=0,
        le=5,
        description="Rise in speed for 10% more torque, were the brake not to recover.",
    )
    pressure_lag_s: float = Field(
        0.0025, ge=0, le=0.2, description="The manifold pressure sensor's time constant."
    )
    pressure_offset_kpa: float = Field(
        3, ge=0, le=20, description="Manifold pressure that is read at a charge of zero."
    )
    sensor_tail_share: float = Field(
        0.02, ge=0, le=0.5, description="Share of the lambda reading that lags by 0.5 s."
    )
    hfm_tail_share: float = Field(
        0.01, ge=0, le=0.5, description="Share of the HFM's reading that lags by 0.8 s."
    )
    injection_end_deg: float = Field(
        130,
        ge=0,
        le=450,
        description="An injection is to end this far before the middle of its cylinder's intake.",
    )
    mark_angle_deg: float = Field(
        402,
        ge=0,
        le=720,
        description="A segment mark lies this far before the middle of each intake.",
    )
    injection_lead_deg: float | None = Field(
        None,
        ge=0,
        le=1080,
        description="A fixed lead, from the mark at which an injection is computed to the middle"
        " of its intake. It replaces the two angles above.",
    )
    injectors_together: int = Field(
        1, ge=1, le=16, description="So many cylinders in a row share one computed pulse."
    )
    manifold_cooling_s: float = Field(
        0.04,
        ge=0,
        le=2,
        description="Time constant with which the manifold's walls take the heat of compression;"
        " 0 keeps the air at their temperature.",
    )
    hfm_age_s: float = Field(
        0.002, ge=0, le=0.1, description="The HFM's reading is this old when it is sent or used."
    )
    runner_spread_pct: float = Field(
        8,
        ge=0,
        le=50,
        description="The gas of a bank's farthest cylinder takes this much longer to the sensor.",
    )
    meter_loop_hz: float = Field(
        20, ge=2, le=200, description="Natural frequency of the lambda meter's pump control loop."
    )
    meter_damping: float = Field(
        0.6, ge=0.2, le=2, description="Damping ratio of that loop; below 1 it rings."
    )
    meter_filter_s: float = Field(
        0.004, ge=0, le=0.2, description="Time constant of the lambda meter's output filter."
    )
    meter_period_s: float = Field(
        0.005, ge=0.001, le=0.1, description="The lambda meter takes a reading at this period."
    )
    idle_load_pct: float | None = Field(
        None, ge=5, le=100, description="Load with the throttle on its closed stop."
    )
    full_load_pct: float | None = Field(
        None,
        ge=10,
        le=120,
        description="Load with the throttle wide open. The pedal's effect fades towards it.",
    )
    pedal_deadband_pct: float = Field(
        0, ge=0, le=25, description="This much of a pedal offset, to either side, has no effect."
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
    mishap_after_s: float = Field(
        5,
        ge=0,
        description="When air_jump_pct, speed_jump_pct, fuel_loss_pct and enrichment_pct strike,"
        " counted from the first override.",
    )
    air_jump_pct: float = Field(
        0, ge=-90, le=500, description="The cell's pedal jumps, and changes the air flow by this."
    )
    speed_jump_pct: float = Field(
        0, ge=-90, le=100, description="The brake slips, and the speed changes by this."
    )
    fuel_loss_pct: float = Field(0, ge=0, le=100, description="The fuel supply falls by this.")
    enrichment_pct: float = Field(
        0, ge=0, le=50, description="The ECU adds this much fuel, as to protect the exhaust."
    )
    frame_loss_pct: float = Field(0, ge=0, le=100, description="Share of frames that are lost.")
    bus_period_s: float | None = Field(
        None,
        ge=0.001,
        le=0.1,
        description="Period of the HFM and lambda frames, in place of 2 ms and 5 ms.",
    )
    manifold_pressure: bool = Field(
        False,
        description='Send manifold pressure every millisecond. With engine.air_input = "pressure"'
        " it is sent in place of the air flow, and the ECU meters by it.",
    )
    ecu_timeout_s: float = Field(
        0.1,
        ge=0.03,
        le=5,
        description="The virtual ECU drops an override this long after the last valid command.",
    )
    xcp: VirtualSlaveSettings = VirtualSlaveSettings()

    @model_validator(mode="before")
    @classmethod
    def _defaults_of_the_model(cls, keys: Any) -> Any:
        basic = isinstance(keys, dict) and keys.get("model") == "basic"
        return {**BASIC_ENGINE, "film_structure": "bank", **keys} if basic else keys

    @model_validator(mode="after")
    def _engine_has_the_parts(self) -> Self:
        for name in PHYSICAL_ONLY if self.model == "basic" else ():
            if getattr(self, name) != SimulatorSettings.model_fields[name].default:
                raise ValueError(f'the basic engine has no {name}; remove it or model = "basic"')
        return self

    @model_validator(mode="after")
    def _throttle_can_give_the_load(self) -> Self:
        if not (self.idle_load_pct or 0) <= self.load_pct <= (self.full_load_pct or self.load_pct):
            raise ValueError("load_pct is outside idle_load_pct to full_load_pct; correct one")
        return self
