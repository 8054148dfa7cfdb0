"""No Docker engine is needed to see that the containers' settings still load."""

from mixid.settings import load_settings
from tests.support.parts import ROOT


def test_the_settings_name_the_broker_of_the_compose_file():
    settings = load_settings(ROOT / "docker" / "mixid.toml")
    assert f"\n  {settings.mqtt.host}:\n" in (ROOT / "docker" / "compose.yaml").read_text()
    assert f"listener {settings.mqtt.port}\n" in (ROOT / "docker" / "mosquitto.conf").read_text()
    assert settings.limits.ecu_timeout_s == settings.sim.ecu_timeout_s
