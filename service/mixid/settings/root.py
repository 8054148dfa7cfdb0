"""All sections together."""

from typing import Self

from pydantic import Field, field_validator, model_validator

from mixid.settings.campaign import CampaignSettings
from mixid.settings.connections import CanSettings, MqttSettings, StorageSettings
from mixid.settings.engine import EngineSettings, EstimatorSettings, SensorSettings
from mixid.settings.export import ExportSettings
from mixid.settings.mapping import MappingSettings, delays_of
from mixid.settings.procedure import BASIC_COURSE, LimitSettings, ProcedureSettings
from mixid.settings.section import Section
from mixid.settings.simulator import SimulatorSettings
from mixid.settings.warm_up import WarmUpSettings
from mixid.settings.xcp import XcpSettings

WARM_UP_RUN_S = 1800.0
NO_TIMEOUT_EXCITATION_S = 110.0
NO_TIMEOUT_LIMITS = {"max_run_s": 120.0, "min_lambda": 0.75}
"""A run on the rich side alone has half the fuel's swing, and its centre is 5% richer."""
XCP_CONFIRM_TIMEOUT_S = 4.0
"""A write comes into force later than a frame, and only the flags of the functions show it."""


class Settings(Section):
    """The settings of one bench."""

    bench: str = Field(
        "cell1", min_length=1, max_length=64, description="Name of the bench in the MQTT topics."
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
    export: ExportSettings = ExportSettings()
    sim: SimulatorSettings = SimulatorSettings()

    @property
    def delays_s(self) -> dict[str, float]:
        """How old each input is when it gets its timestamp, where the settings say so."""
        return self.mapping.delays_s | delays_of(self.xcp.inputs)

    @property
    def link_has_timeout(self) -> bool:
        """Whether the ECU drops the trim when commands stop. If not, the last one stays."""
        return not self.xcp.command.injection_trim or self.xcp.counter_label is not None

    @property
    def source(self) -> str:
        """Where live signals come from, as results name it: the CAN channel, or the ECU's port."""
        xcp = self.xcp
        if xcp.a2l is None or xcp.transport == "can":
            return self.can.channel
        return f"{xcp.transport}://{f'[{xcp.host}]' if ':' in xcp.host else xcp.host}:{xcp.port}"

    @model_validator(mode="after")
    def _suit_the_model(self) -> Self:
        """The basic model, a warm-up and the link each change some defaults of the procedure."""
        defaults = {} if self.estimator.uses_full_model else BASIC_COURSE
        if self.warm_up.enabled:
            defaults = defaults | {"sequence": "together"}
        if self.xcp.command.roles:
            defaults = defaults | {"confirm_timeout_s": XCP_CONFIRM_TIMEOUT_S}
        if not self.link_has_timeout and self.procedure.adaptive:
            defaults = defaults | {"max_excitation_s": NO_TIMEOUT_EXCITATION_S}
        # Written through vars(), as the model is frozen. That is safe while it is being built.
        vars(self)["procedure"] = self.procedure.with_defaults(defaults)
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
    def _suit_the_limits(self) -> Self:
        """A link with no time-out and a warm-up each change some defaults of the limits."""
        defaults = {} if self.link_has_timeout else NO_TIMEOUT_LIMITS
        if self.warm_up.enabled:
            defaults = defaults | {"max_run_s": WARM_UP_RUN_S}
        unset = {key: defaults[key] for key in defaults.keys() - self.limits.model_fields_set}
        vars(self)["limits"] = self.limits.model_copy(update=unset)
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

    @field_validator("bench")
    @classmethod
    def _is_one_topic_level(cls, name: str) -> str:
        if set(name) & set("/+#") or not name.isprintable() or name != name.strip():
            raise ValueError(
                "it is one level of an MQTT topic, so leave out /, +, #, control characters"
                " and spaces at the ends"
            )
        return name
