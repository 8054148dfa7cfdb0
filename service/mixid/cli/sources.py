"""Results that the user names by their files, or by their campaign."""

import os
from collections.abc import Sequence

from mixid.remote.archive import StoredArchive
from mixid.results.folders import folder_to_read
from mixid.results.load import Outcomes, each_once, read_results
from mixid.settings import Settings
from mixid_drivers.errors import InputError
from mixid_drivers.logs.source import STANDARD_INPUT


def outcomes_named(names: Sequence[str], settings: Settings) -> Outcomes:
    """A name that no file has is the id of a stored campaign. Raises InputError."""
    files = [name for name in names if name == STANDARD_INPUT or os.path.lexists(name)]
    parts = [read_results(files)] if files else []
    for name in (name for name in names if name not in files):
        try:
            parts.append(StoredArchive(folder_to_read(settings)).campaign(name))
        except InputError as error:
            raise InputError(f"{name}: there is no such file, and {error}") from None
    results, notes = each_once(result for part in parts for result in part.results)
    proofs = {proof.id: proof for part in parts for proof in part.proofs}
    return Outcomes(results, [*proofs.values()], [n for it in parts for n in it.notes] + notes)
