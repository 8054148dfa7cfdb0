"""Restores the ECU from a journal alone, in a new process, and so imports little."""

import asyncio
import contextlib
from typing import TYPE_CHECKING

from mixid.ecu.xcp.endpoint import Endpoint
from mixid.ecu.xcp.journal import Journal, JournalError
from mixid.ecu.xcp.memory import ForeignValueError, restore_in_new_session
from mixid.ecu.xcp.originals import Originals
from mixid_drivers.errors import InputError
from mixid_drivers.xcp.errors import XcpError
from mixid_drivers.xcp.master import Resource

if TYPE_CHECKING:
    from mixid.settings.root import Settings

_FORGET_PATIENCE_S = 15.0
"""The daemon holds the journal at each attempt to restore, for a few of the ECU's time-outs."""


class UnreachedError(InputError):
    """The way that a journal names does not lead to the ECU."""

    def __init__(self, originals: Originals, cause: XcpError) -> None:
        super().__init__(unrestored(originals, cause))
        self._tried = originals.endpoint

    def is_worth_trying(self, settings: "Settings") -> bool:
        """Whether the settings name another way."""
        return _way_of(settings, self._tried) != self._tried


def unrestored(originals: Originals | None, cause: Exception) -> str:
    """The message for as long as the ECU may differ from what it was before a run."""
    if isinstance(cause, ForeignValueError):
        return (
            f"the ECU is not as it was before the run: {cause}. Set that right with your"
            " calibration tool and run `mixid release`, or accept it with `mixid release --forget`"
        )
    labels = f" of {originals.labels}" if originals else ""
    return (
        f"a run's values{labels} may still be in the ECU, and cannot be restored: {cause}."
        " If the ECU has been flashed or set right by other means, run `mixid release --forget`"
    )


def restore_from(journal: Journal, settings: "Settings | None" = None) -> str | None:
    """Restore by the journal's way to the ECU, or else by that of `settings`.

    Returns a line for the user, or None if nothing is left to do. Raises InputError.
    """
    originals = None
    try:
        # A daemon that still lives may write again, and then needs its journal.
        is_ours = journal.claim()
        if (originals := journal.load()) is None:
            return None
        endpoint = _way_of(settings, originals.endpoint) if settings else originals.endpoint
        asyncio.run(_restore(endpoint, originals))
        if is_ours:
            with contextlib.suppress(JournalError):  # a journal too many does no harm
                journal.clear()
    except (XcpError, JournalError) as error:
        raise InputError(unrestored(originals, error)) from None
    finally:
        journal.leave()
    return f"The ECU is restored on {endpoint.address}."


def forget(journal: Journal) -> str | None:
    """Accept the ECU as it is. Returns as `restore_from` does, and raises InputError."""
    try:
        if journal.exists and not journal.claim(_FORGET_PATIENCE_S):
            raise InputError("the daemon is using the ECU; end its run with `mixid abort`")
        if not journal.exists:
            return None
        return f"Nothing was written. The original values stay in {journal.set_aside()}."
    except JournalError as error:
        raise InputError(str(error)) from None
    finally:
        journal.leave()


def _way_of(settings: "Settings", stored: Endpoint) -> Endpoint:
    """What the A2L would add is taken from the journal."""
    return Endpoint.of(settings, stored.timeout_s, stored.can_ids)


async def _restore(endpoint: Endpoint, originals: Originals) -> None:
    if endpoint.transport is None:
        cause = XcpError("its journal is of format 1, which needs the settings with their [xcp]")
        raise UnreachedError(originals, cause)
    if (port := endpoint.can_port) and port.interface == "slcan":
        # Its driver would wait 2 s after opening, for boards that restart then.
        options = {"sleep_after_open": 0} | port.options
        endpoint = endpoint._replace(can_port=port._replace(options=options))
    master = endpoint.new_master(endpoint.new_transport())
    try:
        try:
            await master.connect()
            await master.unlock(Resource.CALIBRATION)
        except XcpError as error:
            raise UnreachedError(originals, error) from None
        await restore_in_new_session(master, originals)
    finally:
        await master.close()
