"""Tells from the names of an A2L's IF_DATA blocks by which protocols the ECU can be reached."""

import re
from collections.abc import Collection

XCP = "XCP"
# Before ASAP2 1.5 a name began with ASAP1B_. Others, such as CANAPE_EXT, hold a tool's own data.
_NAMES = {
    XCP: r"XCP.*",
    "CCP": r"CCP.*",
    "ETK": r"[XF]?ETK.*",
    "KWP2000": r"KWP.*|KW2000.*",
    "McMess": r"MCMESS.*",
    "UDS": r"UDS.*",
}


def protocols_of(if_data_names: Collection[str]) -> tuple[str, ...]:
    """In the order of the table above."""
    names = {name.upper().removeprefix("ASAP1B_") for name in if_data_names}
    return tuple(
        protocol
        for protocol, pattern in _NAMES.items()
        if any(re.fullmatch(pattern, name) for name in names)
    )
