"""Answers commands."""

import logging

from mixid.daemon.analyst import new_origin
from mixid.daemon.archive import Archive
from mixid.daemon.coordinator import Coordinator
from mixid.daemon.messages import Reply, parse_request, refuse
from mixid.daemon.problems import Problems
from mixid.daemon.tasks import now
from mixid.pipeline.evaluate import aborted
from mixid.results.result import Origin, Result
from mixid.settings import Settings
from mixid_drivers.store import StoreError

KILLED = (
    "The daemon was killed or crashed before it could store this run's result."
    " Look at its log, and repeat the run."
)
ABORTED = "The run was aborted by a command. Send identify to repeat it."

log = logging.getLogger(__name__)


class Desk:
    """Only an `identify` that could start waits for the disk; an `abort` never does."""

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

    async def answer(self, payload: bytes) -> Reply:
        """Carry out a command, or refuse it."""
        request = parse_request(payload)
        if isinstance(request, Reply):
            reply = request
        elif request.action == "abort":
            reply = self._abort(request.id)
        else:
            reply = await self._identify(request.id)
        verdict = (
            f"accepted for run {reply.run_id}" if reply.accepted else f"refused: {reply.reason}"
        )
        log.info("command %.80r %s", reply.id, verdict)
        return reply

    def _abort(self, command_id: str) -> Reply:
        origin = self._coordinator.origin
        if origin and self._coordinator.abort(now(), ABORTED):
            return Reply(id=command_id, accepted=True, run_id=origin.run_id)
        if self._settings.can.listen_only:
            return refuse(command_id, "This bench only listens. Stop the run where it was started.")
        if origin:
            return refuse(command_id, "The run is already over. Wait for its result.")
        return refuse(command_id, "No run is in progress, so there is nothing to abort.")

    async def _identify(self, command_id: str) -> Reply:
        running = self._coordinator.origin
        if running and running.command_id == command_id:
            return _repeated(command_id, running.run_id)
        if obstacle := self.obstacle():
            return refuse(command_id, obstacle)
        origin = new_origin(self._settings, command_id)
        try:
            if earlier_run := await self._archive.admit(origin, self.provisional(origin)):
                return _repeated(command_id, earlier_run)
        except StoreError as error:
            return refuse(command_id, f"The result could not be stored: {error}.")
        # The world has moved on while the disk worked.
        if obstacle := self.obstacle() or self._coordinator.start(origin, now()):
            self._archive.withdraw(origin)
            return refuse(command_id, obstacle)
        return Reply(id=command_id, accepted=True, run_id=origin.run_id)

    def obstacle(self) -> str | None:
        """Why `identify` would be refused now."""
        if self.is_closed:
            return "The daemon is stopping. Start it again."
        if twin := self._problems.of("bench name"):
            return f"It is unclear which engine is meant: {twin}."
        if self._archive.is_storing:
            problem = self._problems.of("store") or "wait for it"
            return f"The last result is not stored yet: {problem}."
        return self._coordinator.obstacle(now())


def _repeated(command_id: str, run_id: str) -> Reply:
    return refuse(command_id, "This id has already started a run. Use a new id.", run_id)
