"""Answers commands."""

import logging

from mixid.daemon.analyst import new_origin
from mixid.daemon.archive import Archive, UsedId
from mixid.daemon.conductor import Conductor
from mixid.daemon.coordinator import Coordinator
from mixid.daemon.messages import Reply, Request, parse_request, refuse
from mixid.daemon.starter import Starter
from mixid.daemon.tasks import now
from mixid.procedure.plan import latest_run_at
from mixid.results.result import Origin, Result
from mixid.settings import Settings
from mixid_drivers.errors import InputError
from mixid_drivers.store import StoreError

ABORTED = "The run was aborted by a command. Send its command again, with a new id, to repeat it."

log = logging.getLogger(__name__)


class Desk:
    """What stops the engine's excitation takes effect before anything waits for the disk."""

    def __init__(
        self,
        settings: Settings,
        coordinator: Coordinator,
        archive: Archive,
        starter: Starter,
        conductor: Conductor,
    ) -> None:
        self._settings = settings
        self._coordinator = coordinator
        self._archive = archive
        self._starter = starter
        self._conductor = conductor

    def obstacle(self) -> str | None:
        """Why `identify` would be refused now."""
        return self._conductor.obstacle() or self._starter.obstacle()

    async def answer(self, payload: bytes) -> Reply:
        """Carry out a command, or refuse it."""
        reply = request = parse_request(payload)
        if isinstance(request, Request):
            try:
                reply = Reply(id=request.id, accepted=True, run_id=await self._carry_out(request))
            except InputError as error:
                reply = refuse(request.id, str(error))
            except UsedId as used:
                what = "a run" if used.run_id else "a campaign"
                reason = f"This id has already started {what}. Use a new id."
                reply = refuse(request.id, reason, used.run_id)
        assert isinstance(reply, Reply)
        verdict = "accepted" if reply.accepted else f"refused: {reply.reason}"
        run = f" for run {reply.run_id}" if reply.accepted and reply.run_id else ""
        log.info("command %.80r %s%s", reply.id, verdict, run)
        return reply

    async def _carry_out(self, request: Request) -> str | None:
        """Returns the run concerned. Raises InputError or UsedId."""
        match request.action:
            case "abort":
                return await self._abort()
            case "identify":
                return await self._identify(request.id)
            case "prove":
                return await self._prove(request)
            case "campaign":
                self._require_new(request.id)
                await self._conductor.start(request.id, request.wanted_points())
            case "pause":
                await self._conductor.pause()
            case "resume":
                self._conductor.resume()
        return None

    async def _abort(self) -> str | None:
        origin = self._coordinator.origin
        was_stopped = self._coordinator.abort(now(), ABORTED)
        if self._conductor.abort():
            await self._conductor.until_saved()
        elif self._settings.can.listen_only:
            raise InputError("This bench only listens. Stop the run where it was started.")
        elif not origin:
            raise InputError("No run is in progress, so there is nothing to abort.")
        elif not was_stopped:
            raise InputError("The run is already over. Wait for its result.")
        return origin.run_id if origin and was_stopped else None

    async def _identify(self, command_id: str) -> str:
        origin = self._new_run(command_id)
        await self._starter.start(
            origin.run_id,
            command_id,
            self._starter.provisional(origin),
            lambda: self._coordinator.start(origin, now()),
        )
        return origin.run_id

    async def _prove(self, request: Request) -> str:
        origin, keep = self._new_run(request.id), bool(request.keep)
        try:
            results = await self._results_to_prove(request.run_id)
        except StoreError as error:
            raise InputError(f"The stored results could not be read: {error}.") from None
        await self._starter.start(
            origin.run_id,
            request.id,
            [self._starter.provisional_proof(origin, keep)],
            lambda: self._coordinator.prove(origin, results, keep, now()),
        )
        return origin.run_id

    async def _results_to_prove(self, run_id: str | None) -> list[Result]:
        if run_id is None:
            point = self._coordinator.operating_point
            return await self._archive.latest_run(
                lambda results: latest_run_at(results, self._settings, point)
            )
        if results := await self._archive.results_of(run_id):
            return results
        raise InputError(
            "No identification has this run_id. `mixid results` shows the stored ones."
        )

    def _new_run(self, command_id: str) -> Origin:
        self._require_new(command_id)
        if obstacle := self.obstacle():
            raise InputError(obstacle)
        return new_origin(self._settings, command_id)

    def _require_new(self, command_id: str) -> None:
        """Of what is in progress; the store knows the older ids."""
        campaign, running = self._conductor.campaign, self._coordinator.origin
        if campaign and campaign.ledger.id == command_id:
            raise UsedId(None)
        if running and running.command_id == command_id:
            raise UsedId(running.run_id)
