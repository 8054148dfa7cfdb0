"""The daemon's control cycle against the model of rusEFI, which runs the generated script."""

import tomllib

from mixid.ecu.rusefi.files import DBC, SCRIPT, SETTINGS, Setup, files
from mixid.settings import Settings
from mixid.settings.engine import EngineSettings
from mixid.simulator.rusefi.bench import RusefiBench
from mixid.simulator.rusefi.lua import find_lua
from mixid_drivers.errors import InputError
from tests.support.loop import Loop
from tests.support.parts import missing

ENGINE = {"cylinders": 4, "banks": 1, "air_input": "pressure"}


def require_lua():
    try:
        find_lua()
    except InputError as error:
        missing(str(error))


def generated(folder, engine=(), setup=(), **sections):
    """The settings and the script for an engine. `sections` are added to those settings."""
    texts = files(Setup(EngineSettings.model_validate(ENGINE | dict(engine)), **dict(setup)))
    (folder / DBC).write_text(texts[DBC])
    table = tomllib.loads(texts[SETTINGS]) | sections
    return Settings.model_validate(table, context={"folder": folder}), texts[SCRIPT].encode()


class RusefiLoop(Loop):
    """Close its bench afterwards."""

    def __init__(self, settings, script, firmware=None, pipeline=None):
        super().__init__(settings, pipeline)
        self.bench = RusefiBench(settings, script, firmware)
        self.link._now_s = lambda: self.now_s
