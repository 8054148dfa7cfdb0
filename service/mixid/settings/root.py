"""All sections together."""

from pydantic import Field, field_validator

from mixid.settings.connections import CanSettings, MqttSettings, StorageSettings
from mixid.settings.engine import EngineSettings, EstimatorSettings, SensorSettings
from mixid.settings.export import ExportSettings
from mixid.settings.mapping import MappingSettings
from mixid.settings.procedure import LimitSettings, ProcedureSettings
from mixid.settings.section import Section
from mixid.settings.simulator import SimulatorSettings
from mixid.settings.warm_up import WarmUpSettings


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
    warm_up: WarmUpSettings = WarmUpSettings()
    storage: StorageSettings = StorageSettings()
    mapping: MappingSettings = MappingSettings()
    export: ExportSettings = ExportSettings()
    sim: SimulatorSettings = SimulatorSettings()

    @field_validator("bench")
    @classmethod
    def _is_one_topic_level(cls, name: str) -> str:
        if set(name) & set("/+#") or not name.isprintable() or name != name.strip():
            raise ValueError(
                "it is one level of an MQTT topic, so leave out /, +, #, control characters"
                " and spaces at the ends"
            )
        return name
