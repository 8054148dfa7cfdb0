"""A script in a Lua interpreter of its own, behind sandbox.lua."""

import contextlib
import json
import shutil
import subprocess
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from mixid_drivers.errors import InputError

PROGRAMS = ("lua5.4", "lua5.3", "lua")
MOST_BYTES = 8000
"""Of a script, on the smaller boards."""
_SANDBOX = Path(__file__).with_name("sandbox.lua")

Deed = list[Any]
"""Something that the script did: its kind, as sandbox.lua names it, and then its arguments."""
Values = Mapping[str, float | None]
"""By name. None is a sensor that is not valid."""


def find_lua() -> str:
    """The path of an interpreter with integers, as rusEFI's has. Raises InputError."""
    for path in filter(None, map(shutil.which, PROGRAMS)):
        with contextlib.suppress(OSError, subprocess.SubprocessError):
            probe = [path, "-E", "-e", "assert(math.tointeger)"]
            subprocess.run(probe, capture_output=True, timeout=10, check=True)
            return path
    raise InputError(
        "the virtual rusEFI needs Lua 5.3 or 5.4 to run its script, and there is none on the PATH;"
        " install it, as with `sudo apt install lua5.4`"
    )


class Lua:
    """One life of a script. Its methods return what the script did."""

    def __init__(self, program: str) -> None:
        # In a session of its own, so that Ctrl+C leaves it to us to end it.
        self._process = subprocess.Popen(
            [program, "-E", _SANDBOX],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            start_new_session=True,
        )

    def start(
        self, now_s: float, tune: Values, script: bytes, lacking: Iterable[str], workaround: bool
    ) -> list[Deed]:
        """`lacking` are calls that the firmware does not have."""
        text = "".join(f"\\{byte}" for byte in script[:MOST_BYTES])
        names = ",".join(f'"{name}"' for name in lacking)
        flag = str(workaround).lower()
        return self._call(f'start({now_s},{_table(tune)},"{text}",{{{names}}},{flag})')

    def tick(
        self,
        now_s: float,
        sensors: Values,
        outputs: Values,
        frames: Iterable[Sequence[int]],
        edits: Values,
    ) -> list[Deed]:
        """A frame is its bus, identifier and bytes. `edits` are the tuner's since the last tick."""
        heard = ",".join(f"{{{','.join(map(str, frame))}}}" for frame in frames)
        values = f"{_table(sensors)},{_table(outputs)}"
        return self._call(f"tick({now_s},{values},{{{heard}}},{_table(edits)})")

    def close(self) -> None:
        self._process.kill()
        self._process.communicate()

    def _call(self, line: str) -> list[Deed]:
        to_lua, from_lua = self._process.stdin, self._process.stdout
        assert to_lua
        assert from_lua
        to_lua.write(f"{line}\n".encode())
        to_lua.flush()
        deeds: list[Deed] = json.loads(from_lua.readline())
        return deeds


def _table(values: Values) -> str:
    pairs = (f'["{name}"]={"false" if x is None else f"{x:.9g}"}' for name, x in values.items())
    return f"{{{','.join(pairs)}}}"
