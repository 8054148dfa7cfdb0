"""Finds what in a bus or a recording would prevent a result: missing or implausible inputs."""

from collections.abc import Mapping
from typing import NamedTuple

from mixid.ecu.dbc.inputs import BusInput
from mixid.ecu.feed import Feed
from mixid.ecu.inputs import NEEDED_IF_MAPPED, required_inputs
from mixid.ecu.survey import Survey
from mixid.settings.root import Settings
from mixid.signals import Signal
from mixid_drivers.can.decoder import copied_frames, second_channel_frames
from mixid_drivers.damage import Damage

# No parameter depends on these. A one-bank engine may have anything in lambda_2.
_INFORMATIVE = (Signal.COOLANT_C, Signal.MANIFOLD_PRESSURE_KPA, Signal.LAMBDA_2)
# A few frames on another channel may be damaged lines of a log. A second bus sends far more.
_MAX_SECOND_CHANNEL_FRAMES = 10
# Of two interfaces on one bus, each may have lost some frames that the other has.
_MAX_UNMATCHED_SHARE = 0.05


class Findings(NamedTuple):
    """Sentences that each name a cause."""

    absent: str | None
    """Names the inputs that are mapped and needed, but never came."""
    unheard: list[str]
    """The keys of the other inputs that never came."""
    problems: list[str]
    notes: list[str]


def findings_of(settings: Settings, feed: Feed, survey: Survey, damage: Damage) -> Findings:
    """The findings on a feed that has been read."""
    findings = findings_of_inputs(settings, feed.inputs, survey)
    return findings._replace(problems=findings.problems + _contested(settings, feed, damage))


def findings_of_inputs(
    settings: Settings, inputs: Mapping[str, object], survey: Survey
) -> Findings:
    """Those that hold for any source. `inputs` has what to call each one's signal."""
    silent = [key for key in inputs if key not in survey.tallies]
    keys = [key for key in required_inputs(settings) if key in silent]
    keys = keys or [key for key in NEEDED_IF_MAPPED if key in silent]
    absent = "no " + ", ".join(f"{key} ({inputs[key]})" for key in keys) if keys else None

    implausible = survey.implausible()
    problems = [text for key, text in implausible.items() if key not in _INFORMATIVE]
    notes = [text for key, text in implausible.items() if key in _INFORMATIVE]
    if timing := survey.bad_timing():
        problems.append(timing)
    notes += [
        f"{key} is never valid; if that is wrong, check its valid flag, or {_gaps(key, survey)}"
        for key in required_inputs(settings)
        if key in survey.tallies and not survey.tallies[key].available and key not in _INFORMATIVE
    ]
    return Findings(absent, [key for key in silent if key not in keys], problems, notes)


def _gaps(key: str, survey: Survey) -> str:
    if key in survey.labelled:
        return f"its conversion in the A2L, and {survey.setting(key)}"
    return (
        'its range and "not available" values in the DBC, which not_available = [] in'
        f" mapping.{key} overrides"
    )


def _contested(settings: Settings, feed: Feed, damage: Damage) -> list[str]:
    """A sentence if an input came on two channels, and nothing says which is meant."""
    if feed.traffic is None or settings.can.channel in feed.traffic.channels:
        return []
    for key, found in feed.inputs.items():
        if not isinstance(found, BusInput):
            continue
        copies = damage.counts[copied_frames(found.selector)]
        allowed = _MAX_SECOND_CHANNEL_FRAMES + _MAX_UNMATCHED_SHARE * copies
        if damage.counts[second_channel_frames(found.selector)] > allowed:
            return [
                f"{found.selector.message} comes on more than one of the channels"
                f" {', '.join(sorted(feed.traffic.channels))}; name the right one as can.channel,"
                f" or as channel in mapping.{key}"
            ]
    return []
