"""Starts proofs, and fits the tables of one over XCP while it waits in `checking`.

So neither a reply nor an abort waits for a fit, and the engine is not overridden during one.
"""

import asyncio
import logging
from collections.abc import Sequence
from typing import NamedTuple

from mixid.daemon.control import CYCLE_S, RunControl
from mixid.daemon.launch import RunLauncher, Veto
from mixid.daemon.runtime import now, race
from mixid.daemon.side_process import side_process
from mixid.daemon.storage import Storage
from mixid.daemon.table_fit import Fit, FitJob, fitted, latest_elsewhere, standing
from mixid.ecu.link import EcuLink, LinkError
from mixid.ecu.xcp.link import XcpLink
from mixid.procedure.proof.plan import make_plan
from mixid.procedure.proof.terms import Terms
from mixid.procedure.proof.trial import Trial, make_trial
from mixid.results.result import Origin, Result
from mixid.settings import Settings
from mixid_drivers.errors import InputError
from mixid_drivers.store import StoreError
from mixid_drivers.worker import Worker
from mixid_drivers.xcp.errors import XcpError

HUNG_S = 600.0
NICENESS = 5
"""The engine waits for the fit, so it comes before a campaign's refinement."""
FAILED = "The fit of the tables failed. Look at the daemon's log."

log = logging.getLogger(__name__)


class _Waiting(NamedTuple):
    origin: Origin
    results: Sequence[Result]
    calibration_id: str | None


class Prover:
    def __init__(
        self,
        settings: Settings,
        link: EcuLink,
        control: RunControl,
        storage: Storage,
        launcher: RunLauncher,
    ) -> None:
        self._settings = settings
        self._link = link
        self._control = control
        self._storage = storage
        self._launcher = launcher
        self._waiting = asyncio.Queue[_Waiting]()
        self._last: tuple[object, Fit] | None = None
        """The latest fit, and what it was made of."""
        self._worker = Worker("prover")
        self.is_of_tables = isinstance(link, XcpLink)

    async def standing_results(self) -> list[Result]:
        """Raises InputError."""
        return await self._worker.submit(standing, await self._payloads(), self._settings)

    async def start(
        self,
        origin: Origin,
        results: Sequence[Result],
        keep: bool,
        veto: Veto,
        terms: Terms | None = None,
        calibration_id: str | None = None,
    ) -> None:
        """Raises InputError or UsedId. With `calibration_id`, no other tables are written."""
        terms = (terms or Terms())._replace(is_of_tables=self.is_of_tables)
        if keep and not self.is_of_tables:
            stored, point = await self.standing_results(), self._control.procedure.operating_point
            terms = terms._replace(others=latest_elsewhere(stored, self._settings, point))
        await self._launcher.prove(origin, results, keep, terms, veto)
        if self.is_of_tables:
            self._waiting.put_nowait(_Waiting(origin, results, calibration_id))

    async def keep_fitting(self) -> None:
        """Until cancelled. A fit ends with its proof."""
        try:
            while True:
                waiting = await self._waiting.get()
                await race(self._serve(waiting), self._until_over(waiting.origin))
        finally:
            self._worker.close()

    async def _until_over(self, origin: Origin) -> None:
        while self._control.awaits_tables(origin):  # noqa: ASYNC110
            await asyncio.sleep(CYCLE_S)

    async def _serve(self, waiting: _Waiting) -> None:
        trial: Trial | str
        try:
            async with asyncio.timeout(HUNG_S):
                trial = await self._trial(waiting)
        except (LinkError, XcpError) as error:
            trial = f"The ECU's tables could not be read: {error}."
        except InputError as error:
            trial = str(error)
        except Exception:  # The proof must end, and the daemon go on.
            log.exception("the tables of proof %s could not be fitted", waiting.origin.run_id)
            trial = FAILED
        self._control.offer(waiting.origin, trial, now())

    async def _trial(self, waiting: _Waiting) -> Trial:
        settings, results, fit = self._settings, waiting.results, await self._fit()
        if not {result.run_id for result in results} <= fit.run_ids:
            raise InputError(
                "That run is not among those that the tables are fitted to, as a later campaign"
                " has measured its point again. Prove with no run id."
            )
        point = self._control.procedure.operating_point

        def work() -> Trial:
            if isinstance(plan := make_plan(results, settings, point), str):
                raise InputError(plan)
            return make_trial(fit.changeover, fit.worsened, plan, results[0], settings)

        trial = await self._worker.submit(work)
        if waiting.calibration_id not in (None, trial.record.id):
            raise InputError(
                "The ECU's tables or the settings have changed since the campaign began, so its"
                " proofs would be of two calibrations. Abort it, and start it again."
            )
        return trial

    async def _fit(self) -> Fit:
        link = self._link
        assert isinstance(link, XcpLink)
        assert link.tables
        try:
            stored = await asyncio.wrap_future(link.read_tables())
        except InputError as error:
            raise XcpError(str(error)) from None
        job = FitJob(
            self._settings, link.tables.described.calibration(stored), await self._payloads()
        )
        numbers = [(it.cells, [each.tobytes() for each in it.points]) for it in stored.values()]
        made_of = numbers, await self._worker.submit(hash, job.payloads)
        if not self._last or self._last[0] != made_of:
            log.info("fitting the tables")
            async with side_process(fitted, job, NICENESS) as answers:
                fit = await anext(answers, FAILED)
            if isinstance(fit, str):
                raise InputError(fit)
            self._last = made_of, fit
        return self._last[1]

    async def _payloads(self) -> tuple[str, ...]:
        try:
            return tuple(await self._storage.result_payloads())
        except StoreError as error:
            raise InputError(f"The stored results could not be read: {error}.") from error
