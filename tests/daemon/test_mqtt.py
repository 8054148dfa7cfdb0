import asyncio
import ssl
import subprocess

import pytest

from mixid.settings.connections import MqttSettings
from mixid_drivers import mqtt, mqtt_login
from mixid_drivers.embedded_broker import embedded_broker
from mixid_drivers.errors import InputError
from tests.support.broker import Mosquitto, free_port
from tests.support.parts import program


@pytest.fixture(scope="module")
def pki(tmp_path_factory):
    """Self-signed certificates, each its own authority."""
    folder = tmp_path_factory.mktemp("pki")
    for name in ("broker", "client"):
        request = (
            f"req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN={name}"
            f" -addext subjectAltName=IP:127.0.0.1 -keyout {name}.key -out {name}.pem"
        )
        command = [program("openssl"), *request.split()]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
    return folder


def tls_broker(folder, pki, *lines):
    certificates = [f"certfile {pki}/broker.pem", f"keyfile {pki}/broker.key"]
    return Mosquitto(folder, f"cafile {pki}/client.pem", *certificates, *lines, anonymous=False)


def visit(broker, **settings):
    """Publish a message, and return the length of what the broker sends back."""

    async def echo():
        config = MqttSettings(host="127.0.0.1", port=broker.port, **settings)
        async with mqtt.connect(config, prefer_version_5=True) as connection:
            await connection.subscribe("t")
            await connection.publish("t", b"x" * 50_000)
            return len((await connection.receive()).payload)

    return asyncio.run(echo())


def test_tls_with_a_password_from_the_environment(tmp_path, pki, monkeypatch):
    passwords = tmp_path / "passwords"
    command = [program("mosquitto_passwd"), "-c", "-b", passwords, "cell1", "right"]
    subprocess.run(command, check=True)
    login = {"username": "cell1", "ca_file": pki / "broker.pem"}
    with tls_broker(tmp_path, pki, f"password_file {passwords}") as broker:
        monkeypatch.setenv("MIXID_MQTT_PASSWORD", "right")
        assert visit(broker, **login) == 50_000
        with pytest.raises(mqtt.BrokerError, match=r"check mqtt\.ca_file"):
            visit(broker, username="cell1", tls=True)
        with pytest.raises(mqtt.BrokerError, match="wants TLS"):
            visit(broker, username="cell1")
        monkeypatch.setenv("MIXID_MQTT_PASSWORD", "wrong")
        with pytest.raises(mqtt.BrokerError, match=r"refused the login.*MIXID_MQTT_PASSWORD"):
            visit(broker, **login)


def test_tls_with_a_client_certificate(tmp_path, pki):
    trust = {"ca_file": pki / "broker.pem"}
    demands = ("require_certificate true", "use_identity_as_username true")
    with tls_broker(tmp_path, pki, *demands) as broker:
        ours = {"cert_file": pki / "client.pem", "key_file": pki / "client.key"}
        assert visit(broker, **trust, **ours) == 50_000
        with pytest.raises(mqtt.BrokerError, match="client certificate"):
            visit(broker, **trust)


def test_a_ca_that_python_3_13_refuses_gets_cures_that_work(tmp_path, monkeypatch):
    def as_in_python_3_13(**keywords):
        context = default_context(**keywords)
        context.verify_flags |= ssl.VERIFY_X509_STRICT | ssl.VERIFY_X509_PARTIAL_CHAIN
        return context

    def broker_under(ca_extensions, extensions):
        (tmp_path / "extensions").write_text(f"subjectAltName=IP:127.0.0.1\n{extensions}")
        new_key = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
        for step in (
            f"req -x509 {new_key} -subj /CN=ca -keyout ca.key -out ca.pem {ca_extensions}",
            f"req {new_key} -subj /CN=broker -keyout broker.key -out broker.csr",
            "x509 -req -in broker.csr -CA ca.pem -CAkey ca.key -CAcreateserial"
            " -extfile extensions -out broker.pem",
        ):
            command = [program("openssl"), *step.split()]
            subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
        return Mosquitto(
            tmp_path, f"certfile {tmp_path}/broker.pem", f"keyfile {tmp_path}/broker.key"
        )

    default_context, ca_file = ssl.create_default_context, tmp_path / "ca.pem"
    monkeypatch.setattr(ssl, "create_default_context", as_in_python_3_13)
    with broker_under("", "") as broker:  # as in mosquitto's manual
        with pytest.raises(mqtt.BrokerError, match=r"key usage.*strict_certificates") as raised:
            visit(broker, ca_file=ca_file)
        assert visit(broker, ca_file=ca_file, strict_certificates=False) == 50_000
        with pytest.raises(mqtt.BrokerError, match=r"check mqtt\.ca_file"):
            visit(broker, tls=True, strict_certificates=False)
    _, for_the_ca, _, for_the_broker, _ = str(raised.value).split("`")
    with broker_under(for_the_ca, for_the_broker) as broker:
        assert visit(broker, ca_file=ca_file) == 50_000


def test_unusable_certificate_files_name_their_setting(pki):
    for table, words in [
        ({"ca_file": pki / "absent.pem"}, "ca_file.*No such file"),
        ({"ca_file": pki / "client.key"}, "ca_file.*PEM"),
        ({"cert_file": pki / "client.pem", "key_file": pki / "broker.key"}, "key must match"),
    ]:
        with pytest.raises(InputError, match=words):
            mqtt_login.tls_context(MqttSettings(**table))


def test_an_absent_broker_gives_a_one_line_error():
    port = free_port()
    with pytest.raises(mqtt.BrokerError, match=f"^cannot connect .* 127.0.0.1:{port}: .*runs$"):
        mqtt.probe(MqttSettings(host="127.0.0.1", port=port))


def test_a_broker_without_mqtt_5_is_reached_too(monkeypatch):
    monkeypatch.setattr(mqtt, "TIMEOUT_S", 2)

    async def echo():
        async with embedded_broker() as port:
            config = MqttSettings(host="127.0.0.1", port=port)
            async with mqtt.connect(config, prefer_version_5=True) as connection:
                await connection.publish("t", b"kept", retain=True)
                await connection.subscribe("t")
                return await connection.receive()

    assert asyncio.run(echo()) == ("t", b"kept", True)


@pytest.mark.parametrize(("hangs_up", "cause"), [(True, "hung up"), (False, "does not answer")])
def test_a_failed_login_names_its_cause_and_closes_the_socket(monkeypatch, hangs_up, cause):
    monkeypatch.setattr(mqtt, "TIMEOUT_S", 5 if hangs_up else 0.2)

    async def attempt():
        closed = asyncio.Event()

        async def serve(reader, writer):
            await reader.read(1000)
            if hangs_up:
                writer.write_eof()
            await reader.read()  # returns when the client closes its socket
            writer.close()
            closed.set()

        async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
            config = MqttSettings(host="127.0.0.1", port=server.sockets[0].getsockname()[1])
            with pytest.raises(mqtt.BrokerError, match=cause):
                async with mqtt.connect(config):
                    pass
            await asyncio.wait_for(closed.wait(), 5)

    asyncio.run(attempt())
