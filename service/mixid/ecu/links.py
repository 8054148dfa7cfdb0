"""Chooses the link that a bench's settings call for."""

from pathlib import Path

from mixid.ecu.dbc.link import DbcLink
from mixid.ecu.link import EcuLink
from mixid.ecu.xcp.custody import Custody
from mixid.ecu.xcp.endpoint import Endpoint
from mixid.ecu.xcp.journal import Journal, of_ecu, registered
from mixid.ecu.xcp.link import XcpLink
from mixid.settings.root import Settings
from mixid_drivers.errors import InputError


def link_for(settings: Settings, folder: Path, config: str | None = None) -> EcuLink:
    """A link that is not yet open. `folder` is the bench's own. Raises InputError."""
    journal, earlier = Journal(folder), registered(config) if config else []
    if settings.xcp.a2l:
        earlier += of_ecu(Endpoint.of(settings, None, None))
        return XcpLink(settings, Custody(journal, config, earlier))
    if left := next((it for it in (journal, *earlier) if it.exists), None):
        raise InputError(
            f"{left.path}: a run over XCP may have left values in the ECU; run `mixid release`"
        )
    return DbcLink(settings)
