"""Whether `mixid check` may connect. An ECU serves one master, so it would oust a daemon."""

import asyncio
import contextlib
import json
import os
from collections.abc import Iterator
from pathlib import Path

from mixid.check.checklist import Checklist
from mixid.ecu.xcp.journal import Journal
from mixid.remote.messages import OFFLINE, topic
from mixid.results.folders import daemon_folders
from mixid.settings import Settings
from mixid_drivers import mqtt
from mixid_drivers.errors import InputError

_RETAINED_WAIT_S = 0.3
_NOT_CONNECTED = "the ECU serves one master, so it was not connected to"


@contextlib.contextmanager
def turn_at_the_ecu(settings: Settings, checklist: Checklist) -> Iterator[bool]:
    """True if the ECU is free; a daemon that has run here before then waits for the block's end.

    Otherwise the checklist says why not. No file or folder is made.
    """
    state = daemon_state(settings)
    journals = [Journal(folder) for folder in daemon_folders(settings)]
    with contextlib.ExitStack() as locks:
        held = [_is_held(journal.folder, locks) for journal in journals]
        # A journal that its daemon holds is that of a run in progress.
        left = [it for it, its in zip(journals, held, strict=True) if its is False and it.exists]
        for journal in left:
            checklist.problem(
                f"{journal.path}: a run's values may still be in the ECU; run `mixid release`"
            )
        if any(held) or state not in (None, OFFLINE):
            checklist.note(f"the daemon is running, and {_NOT_CONNECTED}; stop it to check all")
        elif None in held and state is None:
            checklist.note(
                f"cannot tell whether the daemon is running, and {_NOT_CONNECTED}; let this user"
                f" read {journals[held.index(None)].folder}"
            )
        elif left:  # nothing may be in the way of restoring
            checklist.note("the ECU was not connected to, as it must be restored first")
        else:
            yield True
            return
    yield False


def _is_held(folder: Path, locks: contextlib.ExitStack) -> bool | None:
    """Whether somebody has claimed the journal; None if that cannot be seen."""
    try:
        import fcntl
    except ImportError:  # no daemon runs on such a system
        return False
    try:
        descriptor = os.open(folder, os.O_RDONLY)
        locks.callback(os.close, descriptor)
        fcntl.flock(descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    except (FileNotFoundError, NotADirectoryError):
        return False
    except OSError:
        return None
    return False


def daemon_state(settings: Settings) -> str | None:
    """The state in the retained status, if any. That also shows a daemon on another computer."""

    async def retained() -> bytes:
        async with mqtt.connect(settings.mqtt) as broker:
            for _ in range(2):  # the second is answered after the first one's retained message
                await broker.subscribe(topic(settings.bench, "status"))
            return (await asyncio.wait_for(broker.receive(), _RETAINED_WAIT_S)).payload

    try:
        return str(json.loads(mqtt.run(retained()))["state"])
    except (mqtt.BrokerError, InputError, TimeoutError, ValueError, LookupError, TypeError):
        return None
