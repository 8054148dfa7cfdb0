"""`[can]`, `[mqtt]` and `[storage]`."""

from pydantic import Field

from mixid.settings.section import Section


class CanSettings(Section):
    """The CAN bus."""

    interface: str = Field("socketcan", description="Any interface of python-can.")
    channel: str = Field("can0", description="The channel that carries the commands.")
    extra_channels: list[str] = Field([], description="Further channels, only listened to.")
    listen_only: bool = Field(
        False, description="Transmit nothing; identify from excitation that someone else applies."
    )


class MqttSettings(Section):
    """The MQTT broker."""

    host: str = Field("localhost", description="Host name or address.")
    port: int = Field(1883, ge=1, le=65535, description="TCP port.")


class StorageSettings(Section):
    """Where the daemon keeps results and recordings."""
