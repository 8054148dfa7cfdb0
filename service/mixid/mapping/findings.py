"""What stands between the readings of a bus or a recording and a result."""

from typing import NamedTuple

from mixid.mapping.bus_inputs import BusInput
from mixid.mapping.feeds import Feed
from mixid.mapping.inputs import NEEDED_IF_MAPPED, required_inputs
from mixid.mapping.survey import Survey
from mixid.settings.root import Settings
from mixid.signals import Signal
from mixid_drivers.damage import Damage
from mixid_drivers.decoder import rival_frames

# No parameter depends on these. A one-bank engine may have anything in lambda_2.
_INFORMATIVE = (Signal.COOLANT_C, Signal.MANIFOLD_PRESSURE_KPA, Signal.LAMBDA_2)
# A channel's name may be damaged in a line or two; a second bus sends far more.
_MAX_RIVAL_FRAMES = 10


class Findings(NamedTuple):
    """Sentences that each name a cause."""

    absent: str | None
    """The inputs that are mapped and needed, but never came."""
    unheard: list[str]
    """The keys of the other inputs that never came."""
    problems: list[str]
    notes: list[str]


def judge(settings: Settings, feed: Feed, survey: Survey, damage: Damage) -> Findings:
    """The findings on a feed that has been read."""
    inputs = feed.inputs
    silent = [key for key in inputs if key not in survey.tallies]
    keys = [key for key in required_inputs(settings) if key in silent]
    keys = keys or [key for key in NEEDED_IF_MAPPED if key in silent]
    absent = "no " + ", ".join(f"{key} ({inputs[key]})" for key in keys) if keys else None

    implausible = survey.implausible()
    problems = [text for key, text in implausible.items() if key not in _INFORMATIVE]
    notes = [text for key, text in implausible.items() if key in _INFORMATIVE]
    if timing := survey.bad_timing():
        problems.append(timing)
    problems += _contested(settings, feed, damage)
    notes += [
        f'{key} is never valid; if that is wrong, check its valid flag, or its range and "not'
        f' available" values in the DBC, which not_available = [] in mapping.{key} overrides'
        for key in required_inputs(settings)
        if key in survey.tallies and not survey.tallies[key].available and key not in _INFORMATIVE
    ]
    return Findings(absent, [key for key in silent if key not in keys], problems, notes)


def _contested(settings: Settings, feed: Feed, damage: Damage) -> list[str]:
    """A sentence if an input came on two channels, and nothing says which is meant."""
    if feed.traffic is None or settings.can.channel in feed.traffic.channels:
        return []
    for key, found in feed.inputs.items():
        if (
            isinstance(found, BusInput)
            and damage.counts[rival_frames(found.selector)] > _MAX_RIVAL_FRAMES
        ):
            return [
                f"{found.selector.message} comes on more than one of the channels"
                f" {', '.join(sorted(feed.traffic.channels))}; name the right one as can.channel,"
                f" or as channel in mapping.{key}"
            ]
    return []
