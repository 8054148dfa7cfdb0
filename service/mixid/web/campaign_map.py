"""A campaign's points with what has come of each, from the store and from what was heard."""

import contextlib
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from pydantic import ValidationError

from mixid.campaign.records import Ledger, Stop
from mixid.campaign.route import Point
from mixid.remote.archive import Archive
from mixid.results.listing import Entry
from mixid.results.load import current
from mixid.results.result import Result
from mixid.web.listing import Listing
from mixid_drivers.errors import InputError
from mixid_drivers.store import stored_campaign


class Cell(NamedTuple):
    """One point."""

    stop: Stop | None
    """None if the daemon's ledger is out of reach, as on another computer."""
    results: list[Result]
    """Of all tries, oldest first."""


class CampaignMap(NamedTuple):
    """With no campaign, it has no id and no cells."""

    id: str | None
    cells: dict[Point, Cell]


def read_map(
    listing: Listing,
    archive: Archive,
    folder: Path | None,
    campaign_id: str | None,
    heard: Iterable[Result],
) -> CampaignMap:
    """Of that campaign, or else of the latest. `folder` is the daemon's. It blocks on the disk."""
    ledger = _ledger(folder) if folder else None
    campaign_id = campaign_id or (ledger.id if ledger else None)
    stored: list[Result] = []
    with contextlib.suppress(InputError):  # The Results view says why.
        entries = listing.entries()
        campaign_id = campaign_id or next(iter(campaigns_of(entries)), None)
        own = [entry for entry in entries if campaign_id and entry.campaign == campaign_id]
        stored = archive.outcomes(own).results
    stops = ledger.stops if ledger and ledger.id == campaign_id else ()
    cells = {stop.point: Cell(stop, []) for stop in stops}
    for result in current(list({it.id: it for it in (*heard, *stored)}.values())):
        if result.command_id == campaign_id and (asked := result.set_point):
            point = asked.speed_rpm, asked.load_pct
            cells.setdefault(point, Cell(None, [])).results.append(result)
    return CampaignMap(campaign_id, cells)


def campaigns_of(entries: list[Entry]) -> dict[str, Entry]:
    """Each campaign's first entry, by its id. The latest campaign comes first."""
    firsts: dict[str, Entry] = {}
    for entry in entries:
        if campaign := entry.campaign:
            firsts.setdefault(campaign, entry)
    return dict(reversed(firsts.items()))


def _ledger(folder: Path) -> Ledger | None:
    with contextlib.suppress(InputError, ValidationError):
        if payload := stored_campaign(folder):
            return Ledger.model_validate_json(payload)
    return None
