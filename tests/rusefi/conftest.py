import contextlib

import pytest

from mixid.pipeline.stream import Pipeline
from mixid.simulator.rusefi.firmware import Firmware
from tests.support.rusefi import RusefiLoop, generated, require_lua


@pytest.fixture
def loop_for(tmp_path):
    """Makes closed loops on the generated files, and ends their interpreters."""
    require_lua()
    with contextlib.ExitStack() as stack:

        def make(engine=(), firmware=None, analysed=False, **options):
            settings, script = generated(tmp_path, engine, **options)
            pipeline = Pipeline(settings) if analysed else None
            loop = RusefiLoop(settings, script, firmware or Firmware(), pipeline)
            stack.enter_context(loop.bench)
            stack.callback(lambda: loop.bench.errors and pytest.fail(loop.bench.errors[0]))
            return loop

        yield make
