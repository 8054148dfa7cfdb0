"""Carries out the commands that arrive over MQTT, and words their replies."""

import logging

from mixid.daemon.admission import Admission
from mixid.daemon.analysis import new_origin
from mixid.daemon.campaign import CampaignRunner
from mixid.daemon.control import RunControl
from mixid.daemon.launch import RunLauncher
from mixid.daemon.messages import Reply, Request, parse_request, refuse
from mixid.daemon.runtime import now
from mixid.daemon.storage import Storage, UsedId
from mixid.procedure.proof.plan import latest_run_at
from mixid.results.result import Origin, Result
from mixid.settings import Settings
from mixid_drivers.errors import InputError
from mixid_drivers.store import StoreError

ABORTED = "The run was aborted by a command. Send its command again, with a new id, to repeat it."

log = logging.getLogger(__name__)


class CommandHandler:
    """Carries out one command at a time. An abort or a pause acts before it waits for the disk."""

    def __init__(
        self,
        settings: Settings,
        control: RunControl,
        storage: Storage,
        admission: Admission,
        launcher: RunLauncher,
        campaigns: CampaignRunner,
    ) -> None:
        self._settings = settings
        self._control = control
        self._storage = storage
        self._admission = admission
        self._launcher = launcher
        self._campaigns = campaigns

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
                self._require_unused_id(request.id)
                await self._campaigns.start(request.id, request.wanted_points())
            case "pause":
                await self._campaigns.pause()
            case "resume":
                self._campaigns.resume()
        return None

    async def _abort(self) -> str | None:
        origin = self._control.origin
        was_stopped = self._control.abort(now(), ABORTED)
        if self._campaigns.abort():
            await self._campaigns.until_saved()
        elif self._settings.can.listen_only:
            raise InputError("This bench only listens. Stop the run where it was started.")
        elif not origin:
            raise InputError("No run is in progress, so there is nothing to abort.")
        elif not was_stopped:
            raise InputError("The run is already over. Wait for its result.")
        return origin.run_id if origin and was_stopped else None

    async def _identify(self, command_id: str) -> str:
        origin = self._new_run(command_id)
        await self._launcher.identify(origin)
        return origin.run_id

    async def _prove(self, request: Request) -> str:
        origin, keep = self._new_run(request.id), bool(request.keep)
        try:
            results = await self._results_to_prove(request.run_id)
        except StoreError as error:
            raise InputError(f"The stored results could not be read: {error}.") from None
        await self._launcher.prove(origin, results, keep)
        return origin.run_id

    async def _results_to_prove(self, run_id: str | None) -> list[Result]:
        if run_id is None:
            point = self._control.procedure.operating_point
            return await self._storage.latest_run(
                lambda results: latest_run_at(results, self._settings, point)
            )
        if results := await self._storage.results_of(run_id):
            return results
        raise InputError(
            "No identification has this run_id. `mixid results` shows the stored ones."
        )

    def _new_run(self, command_id: str) -> Origin:
        self._require_unused_id(command_id)
        if obstacle := self._admission.command_obstacle(now()):
            raise InputError(obstacle)
        return new_origin(self._settings, command_id)

    def _require_unused_id(self, command_id: str) -> None:
        """Check the id against the campaign and run in progress. The store checks older ids."""
        campaign, running = self._campaigns.campaign, self._control.origin
        if campaign and campaign.ledger.id == command_id:
            raise UsedId(None)
        if running and running.command_id == command_id:
            raise UsedId(running.run_id)
