"""The release of a DBC link's ECU by a new process, which must be on the bus within 0.3 s.

Loading the settings and the DBCs takes longer than that. So the frames are encoded beforehand, when
the daemon starts, and kept in the cache. They also serve when the settings no longer load. This
module imports every library only where it needs it.
"""

import contextlib
import hashlib
import json
import os
import time
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from mixid_drivers.errors import InputError
from mixid_drivers.user_folders import cache_root

if TYPE_CHECKING:
    from mixid.settings.root import Settings

RELEASE_REPEATS = 3
"""The ECU ignores a frame that happens to repeat the dead sender's last alive count.

Each repeat is flushed before the next is queued, or on a busy computer it would give way to that.
"""
RELEASE_PERIOD_S = 0.01


class PreparedRelease(NamedTuple):
    """The command channel, as in `[can]`, and the frames to send on it."""

    interface: str
    channel: str
    bitrate: int | None
    fd: bool
    options: dict[str, str | int | float | bool]
    repeats: list[list[tuple[int, str, bool, bool]]]
    """For each repeat its frames: identifier, data in hex, extended, FD. Empty on a bench that
    takes no commands on CAN."""
    folders: list[str]
    """Where a journal of the bench would be."""

    def send(self) -> None:
        """Open the channel, send the frames and close it. Raises InputError."""
        import can

        from mixid_drivers.can.adapters.base import BusError
        from mixid_drivers.can.adapters.opening import open_adapter
        from mixid_drivers.can.sender import DEFAULT_TIMEOUT_S, Sender

        try:
            adapter = open_adapter(self, self.channel, {}, urgent=True)
            with contextlib.closing(Sender(adapter, DEFAULT_TIMEOUT_S)) as sender:
                for frames in self.repeats:
                    for can_id, data, extended, fd in frames:
                        message = can.Message(
                            arbitration_id=can_id,
                            data=bytes.fromhex(data),
                            is_extended_id=extended,
                            is_fd=fd,
                        )
                        sender.send(message)
                    time.sleep(RELEASE_PERIOD_S)
                    sender.flush()
        except BusError as error:
            raise InputError(
                f"no release was sent, so the ECU's time-out must act: {error}"
            ) from None


def prepare_release(
    config: str | None, settings: "Settings", folders: Iterable[Path]
) -> PreparedRelease:
    """Encode the release for the settings just read from the file `config`, and keep it.

    Raises InputError if the mapping is unusable.
    """
    sources = _digests([__file__, *filter(None, [config]), *settings.mapping.dbc])

    from mixid.ecu.dbc.command_frames import command_layout, wanted_command
    from mixid.ecu.dbc.inputs import find_inputs
    from mixid.ecu.dbc.lookup import DEFAULT_DBC, DbcIndex
    from mixid.ecu.inputs import bus_inputs
    from mixid.signals import RELEASE

    sources |= _digests([DEFAULT_DBC])
    can, repeats = settings.can, []
    if wanted_command(settings) and not can.listen_only:
        dbcs = DbcIndex.load(settings)
        if layout := command_layout(settings, dbcs, find_inputs(dbcs, bus_inputs(settings))):
            for count in range(1, RELEASE_REPEATS + 1):
                frames = layout.encode(RELEASE, count, can.channel)
                repeats.append([(f.can_id, f.data.hex(), f.extended, f.fd) for f in frames])
    places = [str(folder.absolute()) for folder in folders]
    release = PreparedRelease(
        can.interface, can.channel, can.bitrate, can.fd, can.options, repeats, places
    )
    with contextlib.suppress(OSError):
        entry = _entry(config)
        entry.parent.mkdir(parents=True, exist_ok=True)
        entry.write_text(json.dumps([sources, release]), encoding="utf-8")
    return release


def kept_release(config: str | None) -> tuple[PreparedRelease | None, bool]:
    """What was prepared for a settings file, and whether that and the DBCs are as they were."""
    with contextlib.suppress(OSError, ValueError, TypeError, AttributeError):  # absent or damaged
        sources, fields = json.loads(_entry(config).read_bytes())
        return PreparedRelease(*fields), all(sources.values()) and _digests(sources) == sources
    return None, False


def _digests(files: Iterable[str | Path]) -> dict[str, str | None]:
    """The hash of each file's content. None for what cannot be read again, such as a pipe."""
    found: dict[str, str | None] = {}
    for path in (Path(file).absolute() for file in files):
        found[str(path)] = None
        with contextlib.suppress(OSError, ValueError):
            if path.is_file():
                with path.open("rb") as content:
                    found[str(path)] = hashlib.file_digest(content, "sha256").hexdigest()
    return found


def _entry(config: str | None) -> Path:
    name = ascii((__file__, config and os.path.realpath(config)))
    return cache_root() / "release" / f"{hashlib.sha256(name.encode()).hexdigest()[:32]}.json"
