"""A broker on another computer may move the engine only with a login, or by consent."""

import subprocess
import sys

import pytest

from mixid.campaign.machine import Campaign
from mixid.daemon.admission import ANONYMOUS, Admission
from mixid.daemon.health import Health
from mixid.remote.access import anonymous_problem
from mixid.settings import load_settings
from mixid_drivers import mqtt, mqtt_login
from tests.support.broker import wait_for
from tests.support.cell import DaemonThread, engine_running, write_settings
from tests.support.loop import QUICK_BUS, Loop, settings_of
from tests.support.namespaces import with_own_network
from tests.support.parts import ROOT, program


@pytest.mark.parametrize(
    ("sections", "password", "is_refused"),
    [
        ({}, None, True),
        ({"mqtt": {"username": "cell1"}}, None, True),
        ({"mqtt": {"username": "cell1"}}, "", True),
        ({}, "secret", True),
        ({"mqtt": {"ca_file": "ca.pem"}}, None, True),
        ({"mqtt": {"username": "cell1"}}, "secret", False),
        ({"mqtt": {"cert_file": "cell1.pem"}}, None, False),
        ({"mqtt": {"allow_anonymous": True}}, None, False),
        ({"can": {"listen_only": True}}, None, False),
    ],
)
def test_what_counts_as_a_login(monkeypatch, sections, password, is_refused):
    monkeypatch.delenv(mqtt_login.PASSWORD_VARIABLE, raising=False)
    if password is not None:
        monkeypatch.setenv(mqtt_login.PASSWORD_VARIABLE, password)
    settings = settings_of(**sections)
    assert bool(anonymous_problem(settings, is_broker_local=False)) == is_refused
    assert anonymous_problem(settings, is_broker_local=True) is None


def test_nothing_starts_but_an_abort_is_taken(tmp_path, broker, listener, monkeypatch):
    monkeypatch.setattr(mqtt.Connection, "is_to_this_computer", False)
    settings = load_settings(write_settings(tmp_path, broker.port))
    with engine_running(settings) as bench, DaemonThread(settings):
        wait_for(lambda: listener.status().get("load_pct"), "the engine")
        assert "mqtt.allow_anonymous" in listener.status()["obstacle"]
        for keys in [
            {"action": "identify"},
            {"action": "prove"},
            {"action": "campaign", "speeds_rpm": [2000], "loads_pct": [50]},
        ]:
            assert "mqtt.allow_anonymous" in listener.ask({"id": "a", **keys})["reason"]
        assert "nothing to abort" in listener.ask({"id": "a", "action": "abort"})["reason"]
    assert (bench.commands, listener.heard("set_point")) == ([], [])


def test_a_stored_campaign_asks_the_cell_for_nothing_and_cannot_be_resumed():
    loop, health = Loop(settings_of(sim=QUICK_BUS)), Health()
    campaign = Campaign.new(loop.settings, "c", [(3000, 50)], loop.now_s)
    admission = Admission(loop.settings, loop.control, health, lambda: False, lambda: campaign)
    health.report(ANONYMOUS, anonymous_problem(loop.settings, is_broker_local=False))
    for _ in range(20):
        loop.run_for(0.2)
        assert campaign.step(loop.now_s, admission.situation(loop.now_s)) is None
        assert campaign.request is None
    assert campaign.ledger.state == "paused"
    assert "mqtt.allow_anonymous" in admission.resume_obstacle(loop.now_s)


TWO_COMPUTERS = """
set -e
PATH=$PATH:/usr/sbin:/sbin
printf 'user root\\nlistener 1883\\nallow_anonymous true\\n' > broker.conf
trap 'kill $here $there' EXIT
mosquitto -c broker.conf 2> here.log & here=$!
unshare --net mosquitto -c broker.conf 2> there.log & there=$!
until grep -q running here.log && grep -q running there.log; do sleep 0.05; done
ip link add ours type veth peer name theirs netns $there
ip address add 192.0.2.1/24 dev ours
ip link set ours up
nsenter --net --target $there sh -c 'ip address add 192.0.2.2/24 dev theirs; ip link set theirs up'
"$@"
"""
PROBE = """
import sys
from mixid.settings.connections import MqttSettings
from mixid_drivers.mqtt import probe
print(*(probe(MqttSettings(host=host)) for host in sys.argv[1:]))
"""


def test_this_computer_is_known_by_any_of_its_names_and_addresses(tmp_path):
    program("mosquitto")
    hosts = ["localhost", "127.0.1.1", "::ffff:127.0.0.2", "192.0.2.1", "192.0.2.2"]
    line = [*with_own_network(), "sh", "-c", TWO_COMPUTERS, "-", sys.executable, "-c", PROBE]
    found = subprocess.run([*line, *hosts], cwd=tmp_path, capture_output=True, text=True)
    assert found.stdout == "True True True True False\n", found.stderr


def test_the_docker_demo_may_start_runs():
    settings = load_settings(ROOT / "docker" / "mixid.toml")
    assert anonymous_problem(settings, is_broker_local=False) is None
