import os

import pytest
from hypothesis import HealthCheck, settings

# As the command line does. A second thread gains nothing on small matrices, and spins when idle.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def own_state(tmp_path_factory, monkeypatch):
    """The register of journals is per user, and no test may restore what another has left."""
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path_factory.mktemp("state")))
