"""Carries out commands, and words their replies. inbox.py decides when."""

from mixid.campaign.records import Proving
from mixid.daemon.admission import Admission
from mixid.daemon.analysis import new_origin
from mixid.daemon.campaign import CampaignRunner
from mixid.daemon.control import RunControl
from mixid.daemon.launch import RunLauncher, Veto
from mixid.daemon.prover import Prover
from mixid.daemon.runtime import now
from mixid.daemon.storage import Storage, UsedId
from mixid.procedure.proof.plan import latest_run_at
from mixid.remote.messages import Reply, Request, refuse
from mixid.results.result import Origin, Result
from mixid.settings import Settings
from mixid_drivers.errors import InputError
from mixid_drivers.store import StoreError

ABORTED = "The run was aborted by a command. Send its command again, with a new id, to repeat it."


class CommandHandler:
    """`stop` never waits, and may be called while `start` waits for the disk."""

    def __init__(
        self,
        settings: Settings,
        control: RunControl,
        storage: Storage,
        admission: Admission,
        launcher: RunLauncher,
        prover: Prover,
        campaigns: CampaignRunner,
    ) -> None:
        self._settings = settings
        self._control = control
        self._storage = storage
        self._admission = admission
        self._launcher = launcher
        self._prover = prover
        self._campaigns = campaigns

    def stop(self, request: Request) -> Reply:
        """Carry out an abort or a pause, or refuse it."""
        try:
            if request.action == "abort":
                return Reply(id=request.id, accepted=True, run_id=self._abort())
            self._campaigns.pause()
        except InputError as error:
            return refuse(request.id, str(error))
        return Reply(id=request.id, accepted=True)

    async def start(self, request: Request, veto: Veto) -> Reply:
        """Carry out any other command, or refuse it."""
        try:
            return Reply(id=request.id, accepted=True, run_id=await self._start(request, veto))
        except InputError as error:
            return refuse(request.id, str(error))
        except UsedId as used:
            what = "a run" if used.run_id else "a campaign"
            reason = f"This id has already started {what}. Use a new id."
            return refuse(request.id, reason, used.run_id)

    async def _start(self, request: Request, veto: Veto) -> str | None:
        """Returns the run concerned. Raises InputError or UsedId."""
        match request.action:
            case "identify":
                return await self._identify(request, veto)
            case "prove":
                return await self._prove(request, veto)
            case "campaign":
                self._require_unused_id(request.id)
                proving = Proving(keep=bool(request.keep)) if request.prove else None
                points = request.wanted_points()
                await self._campaigns.start(request.id, points, veto, proving, request.comment)
            case "resume":
                self._campaigns.resume()
        return None

    def _abort(self) -> str | None:
        origin = self._control.origin
        was_stopped = self._control.abort(now(), ABORTED)
        if self._campaigns.abort() or was_stopped:
            return origin.run_id if origin and was_stopped else None
        if self._settings.can.listen_only:
            raise InputError("This bench only listens. Stop the run where it was started.")
        if origin:
            raise InputError("The run is already over. Wait for its result.")
        raise InputError("No run is in progress, so there is nothing to abort.")

    async def _identify(self, request: Request, veto: Veto) -> str:
        origin = self._new_run(request)
        await self._launcher.identify(origin, veto)
        return origin.run_id

    async def _prove(self, request: Request, veto: Veto) -> str:
        origin, keep = self._new_run(request), bool(request.keep)
        try:
            results = await self._results_to_prove(request.run_id)
        except StoreError as error:
            raise InputError(f"The stored results could not be read: {error}.") from None
        await self._prover.start(origin, results, keep, veto)
        return origin.run_id

    async def _results_to_prove(self, run_id: str | None) -> list[Result]:
        if run_id is None:
            point = self._control.procedure.operating_point
            is_alike = self._control.procedure.is_as_warm_as
            return await self._storage.latest_run(
                lambda results: latest_run_at(filter(is_alike, results), self._settings, point)
            )
        if results := await self._storage.results_of(run_id):
            if reason := results[0].excluded:
                raise InputError(f"That run is excluded ({reason}). Include it, or prove another.")
            return results
        raise InputError(
            "No identification has this run_id. `mixid results` shows the stored ones."
        )

    def _new_run(self, request: Request) -> Origin:
        self._require_unused_id(request.id)
        if obstacle := self._admission.command_obstacle(now()):
            raise InputError(obstacle)
        return new_origin(self._settings, request.id, request.comment)

    def _require_unused_id(self, command_id: str) -> None:
        """Check the id against the campaign and run in progress. The store checks older ids."""
        campaign, running = self._campaigns.campaign, self._control.origin
        if campaign and campaign.ledger.id == command_id:
            raise UsedId(None)
        if running and running.command_id == command_id:
            raise UsedId(running.run_id)
