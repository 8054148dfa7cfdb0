"""The settings of `[mapping]` and `[mapping.command]`."""

import itertools
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Discriminator, Field, Tag, field_validator, model_validator

from mixid.settings.section import Section, SettingsPath

MAX_CAN_ID = (1 << 29) - 1
MAX_DEAD_TIME_MS = 5.0
MAX_BATTERY_V = 60.0
MAX_DELAY_MS = 1000.0
SAME_FRAME = {"bank": "segment_counter", "injection_counter": "injection_time"}
"""Inputs that are matched with another by their timestamp, and so share its frame and delay."""


def _listed(value: object) -> object:
    return value if isinstance(value, list) else [value]


ONE_OR_MORE = BeforeValidator(_listed)
CanId = Annotated[int, Field(ge=0, le=MAX_CAN_ID)]


class SignalName(Section):
    """A signal of a DBC, or a column of a table. A plain string stands for `signal`."""

    signal: str = Field(min_length=1, description='"Signal", "Message.Signal" or a column.')
    message: str | CanId | None = Field(None, description="The message's name or identifier.")
    can_id: CanId | None = Field(None, description="The identifier on the bus, if not the DBC's.")
    unit: str | None = Field(None, description="Replaces the unit of the DBC or the table.")

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, value: object) -> object:
        if not isinstance(value, str | dict | cls):
            raise ValueError('should be a name in quotes, or a table such as { signal = "Name" }')
        return {"signal": value} if isinstance(value, str) else value


class Scaling(Section):
    """How to read an input, wherever it is."""

    factor: float = Field(1.0, description="Multiplies the value before its unit is converted.")
    offset: float = Field(0.0, description="Is added after the factor.")
    delay_ms: float | None = Field(
        None, ge=0, le=MAX_DELAY_MS, description="How old a value is when it gets its timestamp."
    )
    not_available: Annotated[list[float], ONE_OR_MORE] | None = Field(
        None, description="Raw values that are gaps. Replaces what the DBC implies."
    )
    bit: int | None = Field(None, ge=0, le=52, description="A flag's bit within the signal.")
    on: Annotated[list[int], ONE_OR_MORE] | None = Field(
        None, description="The values that mean yes for a flag, if not just 1."
    )


class Input(SignalName, Scaling):
    """Where an input is, and how to read it."""

    mask: CanId = Field(MAX_CAN_ID, description="The bits of the identifier that must match.")
    channel: Annotated[list[str], ONE_OR_MORE] = Field(
        [], description="The channel, or its names on the bench and in recordings."
    )
    raster: str | int | None = Field(
        None, description='In an MDF file: "segment", a period as in "10 ms", a name or a number.'
    )


class Output(SignalName):
    """Where a part of the command goes."""

    on: int = Field(1, description="The raw value that sets a flag.")
    off: int = Field(0, description="The raw value that clears it.")


def delays_of(inputs: Mapping[str, Scaling]) -> dict[str, float]:
    """The delay in s of each input that states one, or shares a frame with one that does."""
    delays_s = {key: it.delay_ms / 1000 for key, it in inputs.items() if it.delay_ms is not None}
    for pair in SAME_FRAME.items():
        for key, partner in itertools.permutations(pair):
            if key in delays_s:
                delays_s.setdefault(partner, delays_s[key])
    return delays_s


def _optional(description: str) -> Any:
    return Field(None, description=description)


OptionalInput = Annotated[
    Annotated[Input | None, Tag("input")] | Annotated[Literal[False], Tag("false")],
    Discriminator(lambda value: "false" if value is False else "input"),
]
"""False leaves out an input that the built-in bus would give."""
OptionalOutput = Annotated[
    Annotated[Output | None, Tag("output")] | Annotated[Literal[False], Tag("false")],
    Discriminator(lambda value: "false" if value is False else "output"),
]
Outputs = Annotated[list[Output], ONE_OR_MORE]


class CommandSettings(Section):
    """Where the commands go on a bus of your own. Without it, that bus can only be listened to."""

    override: Output | None = _optional("Flag: set during a run; cleared, it releases the ECU.")
    fix_injection: Output | None = _optional(
        'Flag: use fixed_injection_time. Only procedure.fuel = "fixed" needs these two.'
    )
    fixed_injection_time: Output | None = _optional("Effective injection time.")
    pedal_offset: OptionalOutput = _optional(
        "Added to the pedal position, in %. false is for a cable throttle, which you or the test"
        " cell then step during each run."
    )
    injection_trim: Output | None = _optional("Scales the injection time, in %.")
    disable: Outputs = Field([], description="Flags that switch the ECU's functions off.")
    alive_counter: Outputs = Field(
        [], description="Rolling counters; at most one for each message."
    )
    checksum: Outputs = Field(
        [], description="Checksum over a frame's other bytes; one for each message."
    )
    checksum_kind: Literal["sae-j1850", "autosar", "xor", "sum"] = Field(
        "sae-j1850", description="CRC-8 with polynomial 0x1D or 0x2F, or XOR or sum of the bytes."
    )
    constants: dict[str, float] = Field(
        {}, description="Values of other signals. The rest keep the DBC's start value, or raw 0."
    )
    watchdog: Literal["timeout", "none"] = Field(
        "timeout",
        description='"none" if the last trim can outlast limits.ecu_timeout_s, as when a script in'
        " the ECU hangs. Runs then keep to a lean limit.",
    )

    @property
    def is_mapped(self) -> bool:
        """Whether it replaces the built-in command frame."""
        return self != CommandSettings(watchdog=self.watchdog)


class MappingSettings(Section):
    """Where the bench's signals are. With nothing set, they are on the built-in bus."""

    dbc: Annotated[list[SettingsPath], ONE_OR_MORE] = Field(
        [], description="Your DBC files. With any, only what you map here is read or sent."
    )
    extends_default: bool = Field(
        False, description="Keep the built-in bus for whatever is not mapped here."
    )
    time: SignalName | None = _optional("A table's time column, if it is not found by its name.")

    speed: OptionalInput = _optional("Engine speed.")
    air_flow: OptionalInput = _optional("Air mass flow of the whole engine, as measured.")
    lambda_1: OptionalInput = _optional("Lambda of bank 1.")
    lambda_2: OptionalInput = _optional("Lambda of bank 2.")
    lambda_1_valid: OptionalInput = _optional("Flag: lambda_1 can be trusted.")
    lambda_2_valid: OptionalInput = _optional("Flag: lambda_2 can be trusted.")
    injection_time: OptionalInput = _optional("Injection time; see injector_dead_time_ms.")
    injection_time_2: OptionalInput = _optional(
        "Injection time of bank 2, on a bus without injection_counter."
    )
    injector_dead_time: OptionalInput = _optional(
        "The injector dead time that injection_time includes."
    )
    injector_dead_time_ms: float | list[list[float]] | None = _optional(
        "The injector dead time as a constant (0 if injection_time is effective), or as a curve"
        " [[volts, ms], ...]."
    )
    battery_voltage: OptionalInput = _optional(
        "Battery voltage, for a curve in injector_dead_time_ms."
    )
    load: OptionalInput = _optional("Relative air charge. Unmapped, it is derived from air_flow.")
    manifold_pressure: OptionalInput = _optional("Absolute pressure.")
    coolant_temperature: OptionalInput = _optional("Coolant temperature.")
    intake_air_temperature: OptionalInput = _optional("Temperature of the intake air.")

    segment_counter: OptionalInput = _optional("Counter of a frame sent at every segment mark.")
    bank: OptionalInput = _optional("The bank that fires, 1 or 2, in the same frame.")
    injection_counter: OptionalInput = _optional(
        "The copy of segment_counter in the frame of injection_time."
    )
    polled_marks: bool = Field(
        False,
        description="The frame of segment_counter comes at a task's first tick after the mark, so"
        " its times are smoothed. State half of that tick as its delay_ms.",
    )

    override_active: OptionalInput = _optional("Flag: the ECU obeys the commands.")
    lambda_control_active: OptionalInput = _optional("Flag: lambda control is on.")
    lambda_adaptation_active: OptionalInput = _optional("Flag: lambda adaptation is on.")
    purge_active: OptionalInput = _optional("Flag: canister purge is on.")
    egr_active: OptionalInput = _optional("Flag: external EGR is on.")
    film_compensation_active: OptionalInput = _optional("Flag: film compensation is on.")
    post_injection_active: OptionalInput = _optional("Flag: post-injection is on.")
    load_filter_active: OptionalInput = _optional("Flag: the load filter is on.")

    command: CommandSettings = CommandSettings()

    @property
    def inputs(self) -> dict[str, Input | Literal[False]]:
        """Those that are not left to the built-in bus."""
        return {key: source for key in INPUT_KEYS if (source := getattr(self, key)) is not None}

    @property
    def delays_s(self) -> dict[str, float]:
        """The delay of each input that states one, or shares a frame with one that does."""
        return delays_of({key: source for key, source in self if isinstance(source, Input)})

    @field_validator("injector_dead_time_ms")
    @classmethod
    def _is_a_dead_time(cls, value: float | list[list[float]] | None) -> object:
        times_ms = [value] if isinstance(value, int | float) else []
        if isinstance(value, list):
            if len(value) < 2 or any(len(point) != 2 for point in value):
                raise ValueError("a curve is two or more points, as in [[10, 1.2], [14, 0.8]]")
            volts = [0, *(point[0] for point in value), MAX_BATTERY_V]
            if any(low >= high for low, high in itertools.pairwise(volts)):
                raise ValueError("each point is [volts, ms], in order of rising voltage")
            times_ms = [point[1] for point in value]
        if not all(0 <= time_ms <= MAX_DEAD_TIME_MS for time_ms in times_ms):
            raise ValueError(f"a dead time lies between 0 and {MAX_DEAD_TIME_MS:g} ms")
        return value

    @model_validator(mode="after")
    def _has_one_dead_time(self) -> Self:
        if self.injector_dead_time and self.injector_dead_time_ms is not None:
            raise ValueError("set injector_dead_time or injector_dead_time_ms, not both")
        return self

    @model_validator(mode="after")
    def _has_one_delay_per_frame(self) -> Self:
        delays_s = self.delays_s
        for key, partner in SAME_FRAME.items():
            if delays_s.get(key) != delays_s.get(partner):
                raise ValueError(f"{key} shares the frame of {partner}; give only one a delay_ms")
        return self


INPUT_KEYS = tuple(
    key for key, kind in MappingSettings.__annotations__.items() if kind is OptionalInput
)
