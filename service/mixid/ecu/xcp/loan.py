"""How a command borrows the ECU from the daemon, since an ECU serves one master.

The command locks a file in the bench's folder. An idle daemon then hangs up and leaves the journal,
and connects again once it can claim that. Both locks end with their process.
"""

import contextlib
import fcntl
import os
from collections.abc import Iterator
from pathlib import Path

from mixid.ecu.xcp.journal import Journal, JournalError
from mixid_drivers.errors import InputError

PATIENCE_S = 5.0
_WANTED = "wanted"


@contextlib.contextmanager
def borrowed(journal: Journal) -> Iterator[None]:
    """The journal is claimed while the block lasts. Raises InputError."""
    with contextlib.ExitStack() as stack:
        try:
            journal.folder.mkdir(parents=True, exist_ok=True)
            with (journal.folder / _WANTED).open("a") as wanted:
                fcntl.flock(wanted, fcntl.LOCK_SH)
                stack.callback(journal.leave)
                is_ours = journal.claim(PATIENCE_S)
        except JournalError as error:
            raise InputError(str(error)) from None
        except OSError as error:
            raise InputError(
                f"{journal.folder}: {error.strerror}; run this as the daemon's user"
            ) from None
        if not is_ours:
            raise InputError(
                "a run, a campaign or another command is using the ECU; wait for its end, or use"
                " `mixid abort`"
            )
        yield


def is_wanted(folder: Path) -> bool:
    """Whether a command waits for the ECU. It may block on the disk."""
    return is_locked(folder / _WANTED)


def is_locked(path: Path) -> bool:
    try:
        descriptor = os.open(path, os.O_RDONLY)
    except OSError:
        return False
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    finally:
        os.close(descriptor)
    return False
