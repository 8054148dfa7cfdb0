"""The settings of `[xcp]`, `[xcp.inputs]` and `[xcp.command]`."""

from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from mixid.settings.mapping import INPUT_KEYS, CanId, Input, Scaling
from mixid.settings.section import Section, SettingsPath
from mixid_drivers.nearest import nearest_names

NO_WATCHDOG = "none"

Values = dict[Annotated[str, Field(min_length=1)], float | str]
"""For each label a physical value, or a word of its table."""


class Labelled(Section):
    """A measurement or characteristic of the A2L. A plain string stands for `label`."""

    label: str = Field(min_length=1, description="Its name in the A2L.")
    unit: str | None = Field(None, description="Replaces the unit of the A2L.")

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, value: object) -> object:
        if not isinstance(value, str | dict | cls):
            raise ValueError('should be a label in quotes, or a table such as { label = "Name" }')
        return {"label": value} if isinstance(value, str) else value


class XcpInput(Labelled, Scaling):
    """A measurement, and the event at which the ECU sends it."""

    event: str | Annotated[int, Field(ge=0, le=0xFFFF)] | None = Field(
        None, description="The event's name or number. Unset, mixid chooses one."
    )

    def as_input(self) -> Input:
        """The same as a column of that name in a recording."""
        return Input(signal=self.label, **self.model_dump(exclude={"label", "event"}))


class XcpOutput(Labelled):
    """A characteristic that carries a command in percent."""

    effect: Literal["factor", "offset"] | None = Field(
        None, alias="as", description='"factor" scales its own value, and "offset" adds to it.'
    )
    per_pct: float | None = Field(
        None, description="For an offset that is not in %: what one percent is in its unit."
    )

    @field_validator("per_pct")
    @classmethod
    def _has_an_effect(cls, value: float | None) -> float | None:
        if value == 0:
            raise ValueError("0 leaves no command; remove it")
        return value


class XcpCommandSettings(Section):
    """The characteristics that a run writes. mixid writes no others."""

    injection_trim: XcpOutput | None = Field(
        None, description='Scales the injection time, as in { label = "FRKAP", as = "factor" }.'
    )
    pedal_offset: XcpOutput | None = Field(
        None, description='Moves the pedal, as in { label = "PEDOFS", as = "offset" }.'
    )
    disable: Values = Field(
        {},
        description="The physical values that switch the ECU's functions off, as in"
        " { CLRS = 0, NOLRA = 1 }. A curve or map is filled with its value.",
    )
    compensation: list[str] = Field(
        [],
        description="The labels of disable that switch the film compensation and the load filter"
        " off. A proof leaves them alone, and those of [calibration] too.",
    )
    fixed_injection_time: Labelled | None = Field(
        None, description='Effective injection time. Only procedure.fuel = "fixed" needs it.'
    )
    fix_injection: Values = Field(
        {}, description="The values that make the ECU use fixed_injection_time."
    )

    @property
    def roles(self) -> set[str]:
        """The keys that are set, and name something to write."""
        return {role for role, value in self if value} - {"compensation"}

    @model_validator(mode="after")
    def _compensation_is_disabled(self) -> Self:
        if strays := [label for label in self.compensation if label not in self.disable]:
            raise ValueError(f"compensation names {strays[0]}, which is not in disable")
        return self


class XcpSettings(Section):
    """An ECU on XCP. Each input and command comes from here or from [mapping]."""

    a2l: SettingsPath | None = Field(
        None, description="The A2L of the ECU's software. Unset, XCP is not used."
    )
    transport: Literal["udp", "tcp", "can"] = Field(
        "udp", description='"udp", "tcp", or "can" for the channel of [can].'
    )
    host: str = Field("127.0.0.1", min_length=1, description="The ECU's name or address.")
    port: int = Field(5555, ge=1, le=65535, description="The ECU's port.")
    command_id: CanId | None = Field(
        None, description="On CAN: the identifier towards the ECU, if not the A2L's."
    )
    response_id: CanId | None = Field(None, description="The same for the ECU's answers.")
    extended_ids: bool | None = Field(
        None, description="On CAN: whether those have 29 bits, if not as the A2L says."
    )
    timeout_s: float | None = Field(
        None,
        ge=0.01,
        le=10,
        description="How long to wait for an answer before asking again. Unset: the A2L's T1, and"
        " at least 0.25.",
    )
    key_hook: SettingsPath | None = Field(
        None,
        description="For a locked ECU: a program or Python file that gets the resource's number"
        " and the seed in hex as arguments, and prints the key in hex.",
    )
    watchdog: str | None = Field(
        None,
        min_length=1,
        description="Needed for any command: the label of a counter that the ECU watches, or"
        ' "none". With "none", a dead computer or cable leaves the written values in force.',
    )
    inputs: dict[str, XcpInput] = Field(
        {},
        description='The keys of [mapping], as in speed = { label = "nmot_w", event = "segment" }.'
        " Write them in a table [xcp.inputs].",
    )
    command: XcpCommandSettings = XcpCommandSettings()

    @property
    def counter_label(self) -> str | None:
        """The label of the watchdog's counter, if there is one."""
        return None if (self.watchdog or NO_WATCHDOG).lower() == NO_WATCHDOG else self.watchdog

    @field_validator("inputs")
    @classmethod
    def _are_inputs(cls, inputs: dict[str, XcpInput]) -> dict[str, XcpInput]:
        for key in inputs.keys() - set(INPUT_KEYS):
            close = nearest_names(key, INPUT_KEYS)
            raise ValueError(f"{key} is no input" + "".join(f" (did you mean {c}?)" for c in close))
        return inputs

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if self.a2l is None and self.model_dump() != XcpSettings.model_construct().model_dump():
            raise ValueError("set a2l to the A2L of the ECU's software")
        if self.command.roles and self.watchdog is None:
            raise ValueError(
                'set watchdog to the label of a counter that the ECU watches, or to "none".'
                ' With "none", a dead computer or cable leaves the written values in force'
            )
        if (self.command_id is None) != (self.response_id is None):
            raise ValueError("set both command_id and response_id, or neither")
        return self
