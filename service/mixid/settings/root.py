"""All sections together."""

from typing import Self

from pydantic import Field, field_validator, model_validator

from mixid.settings.campaign import CampaignSettings
from mixid.settings.connections import CanSettings, MqttSettings, StorageSettings
from mixid.settings.engine import EngineSettings, EstimatorSettings, SensorSettings
from mixid.settings.export import ExportSettings
from mixid.settings.mapping import MappingSettings
from mixid.settings.procedure import LimitSettings, ProcedureSettings
from mixid.settings.section import Section
from mixid.settings.simulator import SimulatorSettings
from mixid.settings.warm_up import WarmUpSettings

WARM_UP_RUN_S = 1800.0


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
    export: ExportSettings = ExportSettings()
    sim: SimulatorSettings = SimulatorSettings()

    @model_validator(mode="after")
    def _suit_a_warm_up(self) -> Self:
        """Opting in changes two defaults; what the user wrote stands."""
        if not self.warm_up.enabled:
            return self
        if not self.limits.min_coolant_c <= self.warm_up.end_c < self.limits.max_coolant_c:
            raise ValueError("warm_up.end_c must lie within the coolant's range in [limits]")
        written = self.procedure.model_fields_set
        if "sequence" in written and self.procedure.sequence != "together":
            raise ValueError("a warm-up excites both paths together; remove procedure.sequence")
        # The sections are frozen, and this object is not yet anyone else's.
        vars(self)["procedure"] = self.procedure.model_copy(update={"sequence": "together"})
        if "max_run_s" not in self.limits.model_fields_set:
            vars(self)["limits"] = self.limits.model_copy(update={"max_run_s": WARM_UP_RUN_S})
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
