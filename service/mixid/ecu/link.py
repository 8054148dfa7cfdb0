"""The interface between the control cycle and a live ECU, whatever the transport.

A link turns its transport's traffic into signals, and what the guard has approved into traffic.
tests/ecu/test_link_contract.py holds every link to the promises made here.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, SupportsBytes

from mixid.model.changeover import ApprovedTables
from mixid.settings.procedure import LimitSettings
from mixid.signals import Approved, Sent, SignalBatch


class LinkError(Exception):
    """The transport has failed or is not open. The message is one line that names the cause."""


class UnsendableError(Exception):
    """An approved command or request cannot be encoded, or is off the link's allow-list.

    Nothing was sent. The message completes the sentence "The guard stopped a command: …".
    """


class Capabilities(NamedTuple):
    """What a link can do with the bench's settings. It does not change while the daemon runs."""

    can_command: bool
    """False if no commands are mapped, or the bench only listens. Then nothing is ever sent."""
    why_no_proof: str | None
    """A sentence for the user if the link cannot carry compensation requests."""


class Polled(NamedTuple):
    """What has arrived since the last poll."""

    batch: SignalBatch | None = None
    """The readings, and the answers to compensation requests. None if nothing has arrived."""
    saw_foreign_command: bool = False
    """Somebody else has sent the ECU a command."""
    is_late: bool = False
    """Readings take longer than `max_delay_s` to get here, as far as the link can tell."""
    refusal: str | None = None
    """A sentence if the link has given up the override, which the run must not outlast."""
    is_restoring: bool = False
    """The ECU's own values are not all back and verified yet, whatever the signals say."""
    is_writing: bool = False
    """The link is taking over or restoring, label by label, and the ECU keeps answering."""
    sent: Sent = Sent()
    step_s: float = 0.0
    """How long the link takes to put a command into the ECU. It cannot follow quicker ones."""


def on_wrong_clock(polled: Polled, fault: str | None, can_command: bool) -> Polled:
    """No run may go on while a clock has a fault, since all its times would be wrong.

    A bench that commands still needs the signals, to see the release. One that listens drops them.
    """
    if fault is None:
        return polled
    refusal = polled.refusal or f"The timestamps cannot be used: {fault}."
    return polled._replace(batch=polled.batch if can_command else None, refusal=refusal)


class RecordingFormat(NamedTuple):
    """What makes a file of the parts that `take_traffic` gives."""

    suffix: str
    header: bytes = b""


CANDUMP = RecordingFormat(".log")


class Losses(NamedTuple):
    """Counts of the frames or packets that came to no good, over all openings of a link."""

    dropped: int = 0
    """Lost to overload."""
    late: int = 0
    """Too far out of order to be used, or delayed by more than `max_delay_s`."""
    short: int = 0
    """Skipped as shorter than described."""


def max_delay_s(limits: LimitSettings) -> float:
    """The delay from which readings are late. A run ends when they have been late for as long.

    A delay grows no faster than time passes, so by then no reading is older than `stale_s`.
    """
    return limits.stale_s / 2


class EcuLink(Protocol):
    """One bench's connection to its ECU.

    Creating a link checks the settings, raises InputError, and does no I/O on the transport.
    `poll`, `apply` and `take_traffic` run in the control cycle and must never block. `open` and
    `close` may block; the daemon calls them on another thread while the cycle goes on.
    """

    @property
    def medium(self) -> str:
        """What the transport is called in a sentence, such as "CAN bus"."""

    @property
    def address(self) -> str:
        """Where the link connects to, for the log."""

    @property
    def capabilities(self) -> Capabilities: ...

    @property
    def warnings(self) -> Sequence[str]:
        """Harmless flaws in the description of the ECU, for the log."""

    @property
    def notes(self) -> Sequence[str]:
        """What the user should know about the connection at present, or as it was last."""

    @property
    def losses(self) -> Losses: ...

    @property
    def recording_format(self) -> RecordingFormat: ...

    @property
    def is_unreleased(self) -> bool:
        """The link is not open, and the ECU may still hold values that a run wrote."""

    @property
    def is_unattended(self) -> bool:
        """The ECU may hold values that a run wrote, and the link cannot reach it."""

    def open(self, on_loss: Callable[[LinkError], None]) -> None:
        """Connect, or raise LinkError.

        `poll` calls `on_loss` once when it finds the connection lost, or stalled for
        `limits.ecu_timeout_s`. Then close and open again.
        """

    def close(self) -> None:
        """Free the transport, whether it is open, lost or already closed.

        Commands that are still on their way must not override the ECU later. After a loss they are
        discarded as far as possible. If the last cycle sent any, a release follows them.
        """

    def poll(self) -> Polled:
        """Raises LinkError, with the latest cause, for as long as the link is not open."""

    def apply(self, approved: Approved) -> None:
        """Send the command, then the request. Raises UnsendableError or LinkError."""

    def stage(self, approved: ApprovedTables | None) -> None:
        """Say which tables the requests of a proof mean, before its override. None after it."""

    def take_traffic(self) -> SupportsBytes:
        """All that was received and sent since the last call, as the next part of a recording.

        The object must be picklable. Only the analysis process calls `bytes` on it, and only for
        a run, so formatting costs the control loop nothing.
        """

    def release(self) -> None:
        """Hand the engine back to the ECU when the control cycle has ended.

        It blocks briefly, and raises LinkError.
        """
