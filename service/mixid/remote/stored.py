"""The runs that a daemon has stored, read by another process."""

import contextlib
import itertools
import json
from collections import deque
from collections.abc import Callable, Iterator
from pathlib import Path

from pydantic import TypeAdapter, ValidationError

from mixid.remote.messages import RESULT_TOPICS
from mixid.results.amendments import amended, read_amendments
from mixid.results.folders import folder_to_read
from mixid.results.proof import Proof
from mixid.results.result import Result
from mixid.settings import Settings
from mixid_drivers.errors import InputError
from mixid_drivers.store import stored_payloads

_OUTCOME = TypeAdapter[Result | Proof](Result | Proof)


def stored_proofs(folder: Path, campaign_id: str | None = None) -> list[Proof]:
    """Those of a campaign, or all, as far as they can be read here."""
    proofs = []
    with contextlib.suppress(InputError):
        for payload in stored_payloads(folder, ["proof"]):
            with contextlib.suppress(ValidationError):
                proofs.append(Proof.model_validate_json(payload))
    return [proof for proof in proofs if campaign_id in (None, proof.command_id)]


def stored_outcomes(settings: Settings, name: str) -> list[Result | Proof]:
    """Those of the run or campaign with this id, oldest first, as far as they can be read here."""
    outcomes: list[Result | Proof] = []
    with contextlib.suppress(InputError):
        quoted = json.dumps(name, ensure_ascii=False)
        for payload in (it for it in stored_payloads(folder_to_read(settings)) if quoted in it):
            with contextlib.suppress(ValidationError):
                outcomes.append(_OUTCOME.validate_json(payload))
    return outcomes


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
