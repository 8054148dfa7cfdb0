"""The runs that a daemon has stored, read by another process."""

import contextlib
import itertools
from collections import deque
from collections.abc import Callable, Iterator
from pathlib import Path

from pydantic import ValidationError

from mixid.remote.messages import RESULT_TOPICS
from mixid.results.amendments import amended, read_amendments
from mixid.results.proof import Proof
from mixid.results.result import Result
from mixid_drivers.errors import InputError
from mixid_drivers.store import stored_payloads


def stored_proofs(folder: Path, campaign_id: str | None = None) -> list[Proof]:
    """Those of a campaign, or all, as far as they can be read here."""
    proofs = []
    with contextlib.suppress(InputError):
        for payload in stored_payloads(folder, ["proof"]):
            with contextlib.suppress(ValidationError):
                proofs.append(Proof.model_validate_json(payload))
    return [proof for proof in proofs if campaign_id in (None, proof.command_id)]


def stored_runs(
    folder: Path, campaign_id: str | None, last: int, warn: Callable[[str], object]
) -> list[list[Result]]:
    """The latest runs with values, each result refined and amended. Raises InputError."""

    def results(holding: str = "") -> Iterator[Result]:
        for payload in (text for text in stored_payloads(folder, RESULT_TOPICS) if holding in text):
            try:
                yield Result.model_validate_json(payload)
            except ValidationError:
                warn(f"{folder}: a stored result is damaged, and is left out")

    amendments = read_amendments(folder)
    first = (result for result in results() if not result.supersedes)
    runs = deque[list[Result]](maxlen=last)
    for _, banks in itertools.groupby(first, lambda result: result.run_id):
        run = list(banks)
        if any(each.parameters for each in run) and campaign_id in (None, run[0].command_id):
            runs.append(run)
    ids = {result.id for run in runs for result in run}
    later = results(holding='"supersedes":"')
    newer = {result.supersedes: result for result in later if result.supersedes in ids}
    return [amended((newer.get(it.id, it) for it in run), amendments) for run in runs]
