"""Restores the ECU from the journal alone, in a new process: within 1 s, so with no A2L."""

import asyncio
import contextlib
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from mixid.ecu import release_cache
from mixid.ecu.xcp.connection import Endpoint, new_transport
from mixid.ecu.xcp.journal import Journal, JournalError
from mixid.ecu.xcp.memory import restore
from mixid.ecu.xcp.originals import Originals
from mixid_drivers.errors import InputError
from mixid_drivers.xcp.errors import XcpError
from mixid_drivers.xcp.master import Master

if TYPE_CHECKING:
    from mixid.settings.root import Settings


def unrestored(originals: Originals | None, cause: object) -> str:
    """The message for as long as a run's values may be in the ECU."""
    labels = f" of {originals.labels}" if originals else ""
    return (
        f"a run's values{labels} may still be in the ECU, and cannot be restored: {cause}."
        " If the ECU has been flashed or set right by other means, run `mixid release --forget`"
    )


def prepare_restoring(config: str | None, settings: "Settings", folder: Path) -> None:
    """Keep the way to an ECU on Ethernet, for the settings just read from the file `config`."""
    if config and settings.xcp.a2l and settings.xcp.transport != "can":
        fields = [str(folder.absolute()), settings.source, Endpoint.of(settings)]
        release_cache.keep(__file__, config, release_cache.digests([__file__, config]), fields)


def restore_as_prepared(config: str | None) -> list[str] | None:
    """As `restore_now`, in a third of its time. None if that is needed all the same."""
    if (fields := release_cache.kept(__file__, config)) is None:
        return None
    folder, source, endpoint = Path(fields[0]), fields[1], Endpoint(*fields[2])
    if not Journal(folder).is_open:
        return None
    return _restore_from(folder, source, lambda _: endpoint.new_master(endpoint.new_ethernet()))


def restore_now(settings: "Settings", folder: Path) -> list[str]:
    """Restore what the journal in `folder` holds. Returns lines for the user; raises InputError."""

    def new_master(originals: Originals) -> Master:
        transport = new_transport(_without_waiting(settings), originals.can_ids)
        return Endpoint.of(settings).new_master(transport)

    return _restore_from(folder, settings.source, new_master)


def _restore_from(
    folder: Path, source: str, new_master: Callable[[Originals], Master]
) -> list[str]:
    journal, originals, is_ours = Journal(folder), None, False
    try:
        if originals := journal.load():
            # A daemon that still lives may write again, and then needs its journal.
            with contextlib.suppress(JournalError):  # a user may read the service's folder only
                is_ours = journal.claim()
            originals = journal.load()
        if originals is None:
            return [f"Nothing to restore: no run has left values in the ECU, as {folder} shows."]
        notes = asyncio.run(_restore(new_master(originals), originals))
        if is_ours:
            journal.clear()
    except (XcpError, JournalError) as error:
        raise InputError(unrestored(originals, error)) from None
    finally:
        journal.leave()
    return [*(f"{note}." for note in notes), f"The ECU is restored on {source}."]


def forget(folder: Path) -> str:
    """Give up restoring. Returns a line for the user; raises InputError."""
    journal = Journal(folder)
    if not journal.is_open:
        return "Nothing to forget: no run has left values in the ECU."
    try:
        # The daemon holds the journal for a moment at each attempt to restore.
        if not journal.claim(patience_s=5):
            raise InputError("the daemon is using the ECU; end its run with `mixid abort`")
        kept = journal.set_aside() if journal.path.exists() else None
    except JournalError as error:
        raise InputError(str(error)) from None
    finally:
        journal.leave()
    if kept is None:
        return "Nothing to forget: the daemon has restored the ECU meanwhile."
    return f"Nothing was written. The original values stay in {kept}."


async def _restore(master: Master, originals: Originals) -> list[str]:
    try:
        await master.connect()
        return await restore(master, originals)
    finally:
        await master.close()


def _without_waiting(settings: "Settings") -> "Settings":
    """The slcan driver would wait 2 s after opening, for boards that restart then."""
    if settings.can.interface != "slcan":
        return settings
    options = {"sleep_after_open": 0} | settings.can.options
    return settings.model_copy(update={"can": settings.can.model_copy(update={"options": options})})
