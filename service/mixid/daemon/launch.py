"""Starts runs, each only after a provisional outcome for it is on disk.

The provisional outcome says "aborted". The real one replaces it; if the daemon dies first, its
next start publishes the provisional one. So every accepted run gets an outcome.
"""

from collections.abc import Callable, Sequence
from functools import partial

from mixid.campaign.machine import with_set_point
from mixid.campaign.route import Point
from mixid.daemon.admission import Admission
from mixid.daemon.control import RunControl
from mixid.daemon.runtime import now
from mixid.daemon.storage import Storage
from mixid.pipeline.evaluate import aborted
from mixid.procedure.proof.terms import Terms
from mixid.remote.messages import Outcome
from mixid.results.proof import Held, Proof
from mixid.results.result import Origin, Result, SetPoint
from mixid.settings import Settings
from mixid_drivers.errors import InputError
from mixid_drivers.store import StoreError

KILLED = (
    "The daemon was killed or crashed before it could store this run's result."
    " Look at its log, and repeat the run."
)
MAY_HAVE_KEPT = " The ECU may hold the new values; the next proof shows them as the old."

Veto = Callable[[], str | None]
"""Asked after the wait for the disk. It gives a reason if a start is no longer wanted."""


class RunLauncher:
    """The methods that start a run raise InputError if it is refused, or UsedId."""

    def __init__(
        self, settings: Settings, control: RunControl, storage: Storage, admission: Admission
    ) -> None:
        self._settings = settings
        self._control = control
        self._storage = storage
        self._admission = admission

    def provisional_results(self, origin: Origin) -> list[Result]:
        """What is published for an identification if the daemon dies before its end."""
        return aborted(self._settings, origin, KILLED, *self._control.procedure.operating_point)

    async def identify(self, origin: Origin, veto: Veto) -> None:
        """Start the identification that a command asks for."""
        await self._store(origin.run_id, origin.command_id, self.provisional_results(origin))
        self._begin(origin, veto, lambda: self._control.start(origin, now()))

    async def identify_in_campaign(self, origin: Origin, point: Point, veto: Veto) -> None:
        """Start one of a campaign's runs."""
        provisional = with_set_point(self.provisional_results(origin), point)
        await self._store(origin.run_id, None, provisional)  # the campaign holds the command's id
        self._begin(origin, veto, lambda: self._control.start(origin, now()))

    async def prove(
        self, origin: Origin, results: Sequence[Result], keep: bool, terms: Terms, veto: Veto
    ) -> None:
        """Start a proof with one run's results."""
        # Only with `keep` can new values stay in the ECU for good, so only it warns.
        reason = KILLED + (MAY_HAVE_KEPT if keep else "")
        provisional = self.aborted_proof(origin, reason, "unknown", keep, terms.set_point)
        command_id = None if terms.set_point else origin.command_id  # a campaign holds its own
        await self._store(origin.run_id, command_id, [provisional])
        start = partial(self._control.prove, origin, results, keep)
        self._begin(origin, veto, lambda: start(now(), terms), is_proof=True)

    async def _store(
        self, run_id: str, command_id: str | None, provisional: Sequence[Outcome]
    ) -> None:
        try:
            await self._storage.open_run(run_id, command_id, provisional)
        except StoreError as error:
            raise InputError(f"The result could not be stored: {error}.") from error

    def _begin(
        self, origin: Origin, veto: Veto, start: Callable[[], str | None], is_proof: bool = False
    ) -> None:
        # Admission is asked again, since things may have changed during the wait for the disk.
        if obstacle := veto() or self._admission.run_obstacle(now(), is_proof) or start():
            self._storage.withdraw(origin.run_id)
            raise InputError(obstacle)

    def aborted_proof(
        self, origin: Origin, reason: str, in_ecu: Held, keep: bool, set_point: SetPoint | None
    ) -> Proof:
        """The outcome of a proof that has measured nothing."""
        speed_rpm, load_pct = self._control.procedure.operating_point
        return Proof(
            id=origin.run_id,
            command_id=origin.command_id,
            source=origin.source,
            time=origin.time,
            comment=origin.comment,
            speed_rpm=speed_rpm,
            load_pct=load_pct,
            set_point=set_point,
            status="aborted",
            reason=reason,
            keep=keep,
            in_ecu=in_ecu,
            hold_s=0,
            steps=0,
            banks=[],
        )
