"""Starts runs, each only once its worst outcome is on disk."""

from collections.abc import Callable, Sequence

from mixid.daemon.archive import Archive
from mixid.daemon.coordinator import Coordinator
from mixid.daemon.messages import Outcome
from mixid.daemon.problems import Problems
from mixid.daemon.tasks import now
from mixid.pipeline.evaluate import aborted
from mixid.results.proof import Proof
from mixid.results.result import Origin, Result
from mixid.settings import Settings
from mixid_drivers.errors import InputError
from mixid_drivers.store import StoreError

KILLED = (
    "The daemon was killed or crashed before it could store this run's result."
    " Look at its log, and repeat the run."
)
MAY_HAVE_KEPT = " The ECU may hold the new values; the next proof shows them as the old."


class Starter:
    """Serves commands and campaigns alike."""

    def __init__(
        self, settings: Settings, coordinator: Coordinator, archive: Archive, problems: Problems
    ) -> None:
        self._settings = settings
        self._coordinator = coordinator
        self._archive = archive
        self._problems = problems
        self.is_closed = False

    def close(self) -> None:
        """Start no more runs."""
        self.is_closed = True

    def provisional(self, origin: Origin) -> list[Result]:
        """What is published for a run if the daemon does not live to its end."""
        return aborted(self._settings, origin, KILLED, *self._coordinator.operating_point)

    def provisional_proof(self, origin: Origin, keep: bool) -> Proof:
        """The same for a proof. Only one that is to keep its values can outlast its override."""
        speed_rpm, load_pct = self._coordinator.operating_point
        return Proof(
            id=origin.run_id,
            command_id=origin.command_id,
            source=origin.source,
            speed_rpm=speed_rpm,
            load_pct=load_pct,
            status="aborted",
            reason=KILLED + (MAY_HAVE_KEPT if keep else ""),
            keep=keep,
            in_ecu="unknown",
            hold_s=0,
            steps=0,
            banks=[],
        )

    def own_obstacle(self) -> str | None:
        """What keeps the daemon from starting anything, whatever the engine does."""
        if self.is_closed:
            return "The daemon is stopping. Start it again."
        if twin := self._problems.of("bench name"):
            return f"It is unclear which engine is meant: {twin}."
        if self._archive.is_storing:
            problem = self._problems.of("store") or "wait for it"
            return f"The last result is not stored yet: {problem}."
        return None

    def obstacle(self) -> str | None:
        """Why no run could start now."""
        return self.own_obstacle() or self._coordinator.obstacle(now())

    async def start(
        self,
        run_id: str,
        command_id: str | None,
        provisional: Sequence[Outcome],
        begin: Callable[[], str | None],
    ) -> None:
        """Note the run, and call `begin`, which may refuse. Raises InputError or UsedId."""
        try:
            await self._archive.admit(run_id, command_id, provisional)
        except StoreError as error:
            raise InputError(f"The result could not be stored: {error}.") from error
        # The world has moved on while the disk worked.
        if obstacle := self.obstacle() or begin():
            self._archive.withdraw(run_id)
            raise InputError(obstacle)
