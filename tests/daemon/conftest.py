import pytest

from tests.support.broker import Listener, Mosquitto
from tests.support.cell import patient_with_stalls


@pytest.fixture
def broker(tmp_path):
    with patient_with_stalls(), Mosquitto(tmp_path) as running:
        yield running


@pytest.fixture
def listener(broker):
    with Listener(broker.port) as listening:
        yield listening
