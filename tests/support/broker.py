"""A real mosquitto on a free loopback port, and a client that records what it hears."""

import getpass
import json
import signal
import socket
import subprocess
import time
import uuid

import paho.mqtt.client as paho

from tests.support.parts import program

PATIENCE_S = 60


def wait_for(condition, what="the condition", timeout_s=PATIENCE_S):
    """The first true value of `condition()`."""
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline, f"waited {timeout_s} s for {what}"
        time.sleep(0.01)
    return value


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class Mosquitto:
    """`with Mosquitto(tmp_path) as broker`; `lines` are added to its configuration."""

    def __init__(self, folder, *lines, anonymous=True):
        self.port = free_port()
        self._process = None
        self._config = folder / "mosquitto.conf"
        self.log = folder / "mosquitto.log"
        basics = [
            f"user {getpass.getuser()}",
            f"allow_anonymous {str(anonymous).lower()}",
            f"listener {self.port} 127.0.0.1",
        ]
        self._config.write_text("\n".join([*basics, *lines, ""]))

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()

    def start(self):
        with self.log.open("w") as log:
            self._process = subprocess.Popen([program("mosquitto"), "-c", self._config], stderr=log)

        def running():
            assert self._process.poll() is None, self.log.read_text()
            return " running" in self.log.read_text()

        wait_for(running, "mosquitto")

    def reload(self):
        """Read the ACL again, and keep the clients."""
        self._process.send_signal(signal.SIGHUP)

    def kill(self):
        if self._process:
            self._process.kill()
            self._process.wait()


def burst(port, payloads, bench="cell1"):
    """Publish commands with QoS 1 in one write. Returns once the broker has taken them all."""

    def packet(kind, body):
        assert len(body) < 128
        return bytes([kind, len(body)]) + body

    topic = f"mixid/{bench}/command".encode()
    packets = [packet(0x10, b"\0\4MQTT\4\2\0\0\0\5burst")]
    for number, payload in enumerate(payloads):
        message_id = (number % 65535 + 1).to_bytes(2)
        packets.append(packet(0x32, len(topic).to_bytes(2) + topic + message_id + payload.encode()))
    with socket.create_connection(("127.0.0.1", port)) as client, client.makefile("rb") as answers:
        client.sendall(b"".join(packets))
        assert len(answers.read(4 * len(packets))) == 4 * len(packets)


class Listener:
    """Hears all topics of a bench, and reconnects by itself."""

    def __init__(self, port, bench="cell1", *, durable=False, login=None, client_id=None):
        self._prefix = f"mixid/{bench}/"
        self._heard = []
        self._subscribed = False
        self._client = client = paho.Client(
            paho.CallbackAPIVersion.VERSION2,
            client_id or uuid.uuid4().hex,
            clean_session=not durable,
        )
        if login:
            client.username_pw_set(*login)
        client.on_connect = lambda *_: client.subscribe(self._prefix + "#", qos=1)
        client.on_subscribe = lambda *_: setattr(self, "_subscribed", True)
        client.on_message = lambda _client, _data, message: self._heard.append(message)
        client.reconnect_delay_set(0.05, 0.05)
        client.connect("127.0.0.1", port)

    def __enter__(self):
        self._client.loop_start()
        wait_for(lambda: self._subscribed, "the subscription")
        return self

    def __exit__(self, *_):
        self._client.disconnect()
        self._client.loop_stop()

    def unsubscribe_all_but(self, *topics):
        """Else the broker would queue a flood of commands for this client too, and drop others."""
        self._subscribed = False
        self._client.unsubscribe(self._prefix + "#")
        self._client.subscribe([(self._prefix + topic, 1) for topic in topics])
        wait_for(lambda: self._subscribed, "the subscription")

    def heard(self, *topics):
        """The JSON payloads so far."""
        names = [self._prefix + topic for topic in topics]
        return [json.loads(m.payload) for m in list(self._heard) if m.topic in names]

    def status(self):
        return (self.heard("status") or [{}])[-1]

    def wait_state(self, state):
        wait_for(lambda: self.status().get("state") == state, f"state {state}")

    def wait_ready(self):
        """Until the daemon is idle and sees an engine that is fit, or a campaign holds it."""

        def ready():
            status = self.status()
            obstacle = status.get("obstacle")
            is_seen = status.get("state") == "idle" and status["load_pct"]
            return is_seen and (obstacle is None or "campaign" in obstacle)

        wait_for(ready, "the engine")

    def retained_topics(self):
        return {m.topic.removeprefix(self._prefix) for m in list(self._heard) if m.retain}

    def publish(self, payload, retain=False, topic="command"):
        """A raw payload."""
        self._client.publish(self._prefix + topic, payload, 1, retain).wait_for_publish(10)

    def shout(self, payload):
        """The same with QoS 0, whether or not there is a broker."""
        self._client.publish(self._prefix + "command", payload)

    def ask(self, payload):
        """Publish a command and return the next reply."""
        before = len(self.heard("reply"))
        self.publish(json.dumps(payload) if isinstance(payload, dict) else payload)
        return wait_for(lambda: self.heard("reply")[before:], "a reply")[0]
