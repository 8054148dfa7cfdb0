"""A campaign's refinement, as the job of a side process."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

from pydantic import ValidationError

from mixid.campaign.machine import Verdict, verdicts_of
from mixid.daemon.refinement import Refined, refinements
from mixid.remote.messages import RESULT_TOPICS
from mixid.results.amendments import amended, read_amendments
from mixid.results.folders import RECORDINGS, state_folder
from mixid.results.profile import Profile
from mixid.results.result import Result
from mixid.settings import Settings
from mixid_drivers.store import stored_payloads


class Job(NamedTuple):
    """A campaign that has ended, and whose results are all stored."""

    campaign_id: str
    settings: Settings
    configured: Profile | None


def refine(job: Job) -> Iterator[Refined | list[Verdict]]:
    """Each run's new results, and last the campaign's verdicts."""
    folder = state_folder(job.settings)
    results, recordings = amended(_stored(job), read_amendments(folder)), folder / RECORDINGS
    for refined in refinements(tuple(results), job.settings, job.configured, recordings):
        yield refined
        results += refined.results
    yield verdicts_of(results)


def _stored(job: Job) -> Iterator[Result]:
    for payload in stored_payloads(state_folder(job.settings), RESULT_TOPICS):
        with contextlib.suppress(ValidationError):
            if (result := Result.model_validate_json(payload)).command_id == job.campaign_id:
                yield result
