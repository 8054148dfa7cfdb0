import pytest

from tests.daemon.conftest import broker, listener  # noqa: F401
from tests.support.loop import TICK_S
from tests.support.xcp_loop import SHORT, XcpLoop, xcp_settings


@pytest.fixture
def new_loop(tmp_path):
    """Makes the closed loop over XCP, with short runs. Keywords add to the settings' sections."""
    loops = []

    def make(kind=XcpLoop, tick_s=TICK_S, **sections):
        sections["procedure"] = SHORT | sections.get("procedure", {})
        loops.append(kind(xcp_settings(tmp_path, **sections)))
        loops[-1].tick_s = tick_s
        return loops[-1]

    yield make
    for loop in loops:
        loop.end()
