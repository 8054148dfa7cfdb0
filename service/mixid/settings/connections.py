"""The settings of `[can]`, `[mqtt]` and `[storage]`."""

from typing import Self

from pydantic import Field, model_validator

from mixid.settings.section import Section, SettingsPath


class CanSettings(Section):
    """The CAN bus."""

    interface: str = Field("socketcan", description="Any interface of python-can.")
    channel: str = Field("can0", min_length=1, description="The channel that carries the commands.")
    extra_channels: list[str] = Field(
        [], description="Further channels, only listened to. They must share `channel`'s clock."
    )
    bitrate: int | None = Field(
        None, gt=0, description="In bit/s; it is never guessed. SocketCAN's is set with `ip`."
    )
    fd: bool = Field(False, description="The bus carries CAN FD frames.")
    options: dict[str, str | int | float | bool] = Field(
        {}, description="Further arguments of the python-can interface, such as data_bitrate."
    )
    listen_only: bool = Field(
        False,
        description="Transmit nothing, with a passive controller where the driver has one;"
        " identify from excitation that someone else applies.",
    )
    acknowledge: bool = Field(
        False,
        description="Keep the controller active with listen_only and in `mixid check`."
        " An ECU needs that if the adapter is the only other node.",
    )

    @model_validator(mode="after")
    def _has_no_duplicates(self) -> Self:
        channels = [self.channel, *self.extra_channels]
        if len(set(channels)) < len(channels) or not all(channels):
            raise ValueError("name each channel once, or its frames would count twice")
        if misplaced := sorted(self.options.keys() & type(self).model_fields.keys()):
            raise ValueError(f"move {misplaced[0]} from can.options to [can]")
        return self


class MqttSettings(Section):
    """The MQTT broker. The password comes from the environment variable MIXID_MQTT_PASSWORD."""

    host: str = Field("localhost", min_length=1, description="Host name or address.")
    port: int = Field(1883, ge=1, le=65535, description="TCP port; usually 8883 with TLS.")
    username: str | None = Field(
        None, description="User name; the password is MIXID_MQTT_PASSWORD."
    )
    tls: bool = Field(False, description="Encrypt. A ca_file or a cert_file also turns this on.")
    ca_file: SettingsPath | None = Field(
        None, description="CA certificates in PEM that verify the broker, in place of the system's."
    )
    cert_file: SettingsPath | None = Field(None, description="Client certificate in PEM.")
    key_file: SettingsPath | None = Field(
        None, description="The client's private key, unless it is in cert_file."
    )
    strict_certificates: bool = Field(
        True,
        description="false accepts certificates that lack extensions which Python 3.13 demands."
        " Signature, dates and host name are still verified.",
    )
    allow_anonymous: bool = Field(
        False,
        description="Start runs for a broker on another computer with no password or client"
        " certificate. Anybody who reaches that broker can then move the engine.",
    )

    @model_validator(mode="after")
    def _key_has_certificate(self) -> Self:
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs cert_file too")
        return self


class StorageSettings(Section):
    """Where the daemon keeps results and recordings."""

    folder: SettingsPath | None = Field(
        None,
        description="Each bench gets a folder in it. Unset: systemd's state directory,"
        " else ~/.local/state/mixid.",
    )
    max_recordings_mb: float = Field(
        1000, ge=0, description="Cap on the runs' saved frames; the oldest go first. 0 saves none."
    )
