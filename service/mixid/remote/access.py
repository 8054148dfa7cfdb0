"""Whose commands may move the engine."""

from mixid.settings import Settings
from mixid_drivers import mqtt_login


def anonymous_problem(settings: Settings, is_broker_local: bool) -> str | None:
    """Why commands from this broker may not move the engine, if they may not."""
    broker = settings.mqtt
    is_allowed = is_broker_local or broker.allow_anonymous or mqtt_login.has_login(broker)
    if is_allowed or settings.can.listen_only:
        return None
    return (
        f"the MQTT broker at {broker.host} is on another computer and is used with no login;"
        f" set mqtt.username and {mqtt_login.PASSWORD_VARIABLE}, or mqtt.cert_file, or else"
        " mqtt.allow_anonymous = true"
    )
