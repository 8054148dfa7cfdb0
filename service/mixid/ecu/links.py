"""Chooses the link that a bench's settings call for."""

from pathlib import Path

from mixid.ecu.dbc.link import DbcLink
from mixid.ecu.link import EcuLink
from mixid.ecu.xcp.journal import Journal
from mixid.ecu.xcp.link import XcpLink
from mixid.settings.root import Settings
from mixid_drivers.errors import InputError


def link_for(settings: Settings, folder: Path, config: str | None = None) -> EcuLink:
    """A link that is not yet open. `folder` is the bench's own. Raises InputError."""
    journal = Journal(folder)
    if settings.xcp.a2l:
        return XcpLink(settings, journal)
    if journal.is_open:
        raise InputError(
            f"{journal.path}: a run over XCP may have left values in the ECU; put [xcp] back in"
            " the settings to have them restored, or give them up with `mixid release --forget`"
        )
    return DbcLink(settings)
