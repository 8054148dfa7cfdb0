"""No Docker engine is needed to see that the containers' settings still load."""

from mixid.settings import load_settings
from mixid.web.access import PASSWORD_VARIABLE
from tests.support.parts import ROOT


def test_the_settings_name_the_broker_of_the_compose_file():
    settings = load_settings(ROOT / "docker" / "mixid.toml")
    assert f"\n  {settings.mqtt.host}:\n" in (ROOT / "docker" / "compose.yaml").read_text()
    assert f"listener {settings.mqtt.port}\n" in (ROOT / "docker" / "mosquitto.conf").read_text()
    assert settings.limits.ecu_timeout_s == settings.sim.ecu_timeout_s


def test_the_page_is_installed_shares_the_store_and_is_published_to_this_computer_only():
    web = load_settings(ROOT / "docker" / "mixid.toml").web
    compose = (ROOT / "docker" / "compose.yaml").read_text()
    service = compose.partition("\n  web:\n")[2].partition("\n\n")[0]
    assert web.host == "0.0.0.0" and not web.allow_start
    assert f'ports: ["127.0.0.1:{web.port}:{web.port}"]' in service
    assert f"[{PASSWORD_VARIABLE}]" in service and "state:/var/lib/mixid" in service
    assert "/src[web]" in (ROOT / "docker" / "Dockerfile").read_text()
