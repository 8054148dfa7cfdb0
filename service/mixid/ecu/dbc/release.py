"""The release of a DBC link's ECU by a new process, which must be on the bus within 0.3 s.

Loading the settings and the DBCs takes longer than that. So the frames are encoded beforehand, when
the daemon starts, and kept in the cache. This module imports every library only where it needs it.
"""

import contextlib
import time
from typing import TYPE_CHECKING, NamedTuple

from mixid.ecu import release_cache
from mixid_drivers.errors import InputError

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
    takes no commands."""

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


def prepare_release(config: str | None, settings: "Settings") -> PreparedRelease:
    """Encode the release for the settings just read from the file `config`, and keep it.

    Raises InputError if the mapping is unusable.
    """
    sources = release_cache.digests([__file__, *filter(None, [config]), *settings.mapping.dbc])

    from mixid.ecu.dbc.command_frames import command_layout
    from mixid.ecu.dbc.inputs import find_inputs
    from mixid.ecu.dbc.lookup import DEFAULT_DBC, DbcIndex
    from mixid.ecu.inputs import bus_inputs
    from mixid.signals import RELEASE

    sources |= release_cache.digests([DEFAULT_DBC])
    can, dbcs = settings.can, DbcIndex.load(settings.mapping)
    inputs = find_inputs(dbcs, bus_inputs(settings))
    layout = command_layout(settings, dbcs, inputs)
    repeats = []
    if layout and not can.listen_only:
        for count in range(1, RELEASE_REPEATS + 1):
            frames = layout.encode(RELEASE, count, can.channel)
            repeats.append([(f.can_id, f.data.hex(), f.extended, f.fd) for f in frames])
    release = PreparedRelease(can.interface, can.channel, can.bitrate, can.fd, can.options, repeats)
    if not settings.xcp.a2l:  # or `mixid release` would take these frames for all that it owes
        release_cache.keep(__file__, config, sources, release)
    return release


def kept_release(config: str | None) -> PreparedRelease | None:
    """The release that was prepared for a settings file, unless that or a DBC has changed since."""
    with contextlib.suppress(TypeError):  # there is none
        return PreparedRelease(*release_cache.kept(__file__, config))
    return None
