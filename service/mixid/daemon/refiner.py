"""Sees each campaign that has ended through its refinement, and stores what comes of it."""

import asyncio
import contextlib
import logging

from mixid.campaign.machine import Verdict
from mixid.daemon.campaign import STEP_S, CampaignRunner
from mixid.daemon.profile_folder import ProfileFolder
from mixid.daemon.refinement import Refined
from mixid.daemon.refinement_process import Job, refine
from mixid.daemon.side_process import side_process
from mixid.daemon.storage import Storage
from mixid.settings import Settings

ATTEMPTS = 3
RETRY_S = 5.0
HUNG_S = 900.0
"""For one run, on a computer that has other work."""

log = logging.getLogger(__name__)


class Refiner:
    """The ledger names a campaign until all its new results are stored, so a restart goes on."""

    def __init__(
        self,
        settings: Settings,
        storage: Storage,
        profiles: ProfileFolder,
        campaigns: CampaignRunner,
    ) -> None:
        self._settings = settings
        self._storage = storage
        self._profiles = profiles
        self._campaigns = campaigns

    async def keep_refining(self) -> None:
        """Until cancelled."""
        while True:
            await asyncio.sleep(STEP_S)
            campaign = self._campaigns.campaign
            if campaign and (due := campaign.due_for_refinement) and not self._storage.is_storing:
                verdicts = await self._verdicts_after_refining(due)
                # A new campaign may have taken over the ledger meanwhile.
                (self._campaigns.campaign or campaign).refined(due, verdicts)

    async def _verdicts_after_refining(self, campaign_id: str) -> list[Verdict]:
        for _ in range(ATTEMPTS):
            with contextlib.suppress(TimeoutError):
                if (verdicts := await self._attempt(campaign_id)) is not None:
                    return verdicts
            await asyncio.sleep(RETRY_S)
        log.error("campaign %.80r could not be estimated again to its end", campaign_id)
        return []

    async def _attempt(self, campaign_id: str) -> list[Verdict] | None:
        job = Job(campaign_id, self._settings, self._profiles.configured)
        async with side_process(refine, job) as answers:
            while True:
                async with asyncio.timeout(HUNG_S):
                    answer = await anext(answers, None)
                if not isinstance(answer, Refined):
                    return answer
                self._profiles.keep(answer.profile)
                await self._storage.supersede(answer.results)
                for result in answer.results:
                    log.info("%s: %s. %s", result.id, result.status, result.reason or "")
