"""All sections together."""

from typing import Self, TypeVar

from pydantic import Field, field_validator, model_validator

from mixid.settings.calibration import CalibrationSettings
from mixid.settings.campaign import CampaignSettings
from mixid.settings.connections import CanSettings, MqttSettings, StorageSettings
from mixid.settings.engine import EngineSettings, EstimatorSettings, SensorSettings
from mixid.settings.export import ExportSettings
from mixid.settings.mapping import MappingSettings, delays_of
from mixid.settings.procedure import LimitSettings, ProcedureSettings
from mixid.settings.section import AUTO, Section
from mixid.settings.simulator import SimulatorSettings
from mixid.settings.warm_up import WarmUpSettings
from mixid.settings.web import WebSettings
from mixid.settings.xcp import XcpSettings
from mixid_drivers.xcp.url import url

_S = TypeVar("_S", bound=Section)


def _resolved(section: _S, **numbers: float) -> _S:
    """With these numbers for the keys that are "auto"."""
    update = {key: number for key, number in numbers.items() if getattr(section, key) == AUTO}
    return section.model_copy(update=update)


class Settings(Section):
    """The settings of one bench."""

    bench: str = Field(
        "cell1", min_length=1, max_length=64, description="Name of the bench in the MQTT topics."
    )
    encoding: str | None = Field(
        None,
        description='Code page of recordings, DBCs and A2Ls that are not Unicode, as in "cp1251".',
    )
    can: CanSettings = CanSettings()
    mqtt: MqttSettings = MqttSettings()
    engine: EngineSettings = EngineSettings()
    sensor: SensorSettings = SensorSettings()
    estimator: EstimatorSettings = EstimatorSettings()
    procedure: ProcedureSettings = ProcedureSettings()
    limits: LimitSettings = LimitSettings()
    campaign: CampaignSettings = CampaignSettings()
    warm_up: WarmUpSettings = WarmUpSettings()
    storage: StorageSettings = StorageSettings()
    mapping: MappingSettings = MappingSettings()
    xcp: XcpSettings = XcpSettings()
    calibration: CalibrationSettings = CalibrationSettings()
    export: ExportSettings = ExportSettings()
    web: WebSettings = WebSettings()
    sim: SimulatorSettings = SimulatorSettings()

    @property
    def delays_s(self) -> dict[str, float]:
        """How old each input is when it gets its timestamp, where the settings say so."""
        return self.mapping.delays_s | delays_of(self.xcp.inputs)

    @property
    def link_has_timeout(self) -> bool:
        """Whether the ECU drops the trim when commands stop. If not, the last one stays."""
        if self.xcp.command.injection_trim:
            return self.xcp.counter_label is not None
        return self.mapping.command.watchdog != "none"

    @property
    def moves_pedal(self) -> bool:
        """Whether a run excites the air itself. If not, somebody else has to."""
        return self.mapping.command.pedal_offset is not False or bool(self.xcp.command.pedal_offset)

    @property
    def source(self) -> str:
        """Where live signals come from, as results name it: the CAN channel, or the ECU's port."""
        xcp = self.xcp
        if xcp.a2l is None or xcp.transport == "can":
            return self.can.channel
        return url(xcp.transport, xcp.host, xcp.port)

    @model_validator(mode="after")
    def _resolve_auto(self) -> Self:
        """With no time-out a run may keep to the rich side, 5% richer and with half the swing.

        Over XCP a write comes into force later than a frame, and only the functions' flags show it.
        """
        has_timeout = self.link_has_timeout
        procedure = _resolved(
            self.procedure,
            max_excitation_s=50.0 if has_timeout or not self.procedure.adaptive else 110.0,
            confirm_timeout_s=4.0 if self.xcp.command.roles else 2.0,
        )
        # Written through vars(), as the model is frozen. That is safe while it is being built.
        vars(self).update(
            procedure=procedure,
            limits=_resolved(
                self.limits,
                max_run_s=1800.0 if self.warm_up.enabled else 60.0 if has_timeout else 120.0,
                min_lambda=0.8 if has_timeout else 0.75,
            ),
        )
        return self

    @model_validator(mode="after")
    def _ranges_are_in_order(self) -> Self:
        if self.procedure.min_excitation_s > self.procedure.max_excitation_s:
            raise ValueError("procedure: min_excitation_s is above max_excitation_s; lower it")
        for name in ("injection_ms", "lambda", "speed_rpm", "coolant_c"):
            if getattr(self.limits, f"min_{name}") >= getattr(self.limits, f"max_{name}"):
                raise ValueError(f"limits: min_{name} is not below max_{name}; correct one of them")
        return self

    @model_validator(mode="after")
    def _suit_a_warm_up(self) -> Self:
        """A warm-up needs both paths together."""
        if not self.warm_up.enabled:
            return self
        if not self.limits.min_coolant_c <= self.warm_up.end_c < self.limits.max_coolant_c:
            raise ValueError("warm_up.end_c must lie within the coolant's range in [limits]")
        if self.procedure.sequence != "together":
            raise ValueError("a warm-up excites both paths together; remove procedure.sequence")
        return self

    @model_validator(mode="after")
    def _suit_xcp(self) -> Self:
        xcp, mapping = self.xcp, self.mapping
        for key in xcp.inputs:
            if getattr(mapping, key):
                raise ValueError(f"{key} is in both [xcp.inputs] and [mapping]; keep one")
        for role in sorted(xcp.command.roles - {"disable"}):
            if getattr(mapping.command, role):
                raise ValueError(f"{role} is in both [xcp.command] and [mapping.command]; keep one")
        if "injector_dead_time" in xcp.inputs and mapping.injector_dead_time_ms is not None:
            raise ValueError("set injector_dead_time or injector_dead_time_ms, not both")
        if xcp.command.roles and not xcp.counter_label and self.procedure.fuel == "fixed":
            raise ValueError(
                'procedure.fuel = "fixed" needs a watchdog in the ECU, or a dead computer would'
                ' leave the fuel fixed; set procedure.fuel = "follow", or xcp.watchdog to a label'
            )
        if xcp.a2l and xcp.transport == "can" and self.can.listen_only:
            raise ValueError("XCP on CAN has to send, even to measure; remove can.listen_only")
        return self

    @model_validator(mode="after")
    def _suit_the_commands(self) -> Self:
        if self.procedure.fuel == "fixed" and not self.moves_pedal:
            raise ValueError(
                "a throttle that is moved by hand needs fuel that follows the air; set"
                ' procedure.fuel = "follow", or map pedal_offset'
            )
        if self.mapping.command.watchdog != "none":
            return self
        if self.xcp.a2l:
            raise ValueError(
                'mapping.command.watchdog = "none" is for a bench with no XCP; remove it, and put'
                " the trim into [xcp.command]"
            )
        if self.procedure.fuel == "fixed":
            raise ValueError(
                'procedure.fuel = "fixed" needs a watchdog in the ECU, or a hung script would leave'
                ' the fuel fixed; set procedure.fuel = "follow"'
            )
        return self

    @field_validator("encoding")
    @classmethod
    def _is_a_text_codec(cls, name: str | None) -> str | None:
        try:
            b"\xff".decode("ascii" if name is None else name, errors="replace")
        except (LookupError, ValueError):
            raise ValueError('should name an encoding, such as "cp1251" or "shift_jis"') from None
        return name

    @field_validator("bench")
    @classmethod
    def _is_one_topic_level(cls, name: str) -> str:
        if set(name) & set("/+#") or not name.isprintable() or name != name.strip():
            raise ValueError(
                "it is one level of an MQTT topic, so leave out /, +, #, control characters"
                " and spaces at the ends"
            )
        return name
