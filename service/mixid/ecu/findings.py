"""Finds what in a bus or a recording would prevent a result: missing or implausible inputs."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol

from mixid.ecu.conversion import Conversion
from mixid.ecu.dbc.inputs import BusInput
from mixid.ecu.feed import Feed
from mixid.ecu.inputs import NEEDED_IF_MAPPED, VALID_FLAG, required_inputs
from mixid.ecu.scales import scale_advice
from mixid.ecu.survey import Survey
from mixid.settings.root import Settings
from mixid.signals import Signal
from mixid_drivers.can.decoder import copied_frames, second_channel_frames
from mixid_drivers.damage import Damage

# No parameter depends on these, given an air flow. A one-bank engine may have anything in lambda_2.
_INFORMATIVE = (
    Signal.COOLANT_C,
    Signal.INTAKE_AIR_C,
    Signal.MANIFOLD_PRESSURE_KPA,
    Signal.LAMBDA_2,
)
# A few frames on another channel may be damaged lines of a log. A second bus sends far more.
_MAX_SECOND_CHANNEL_FRAMES = 10
# Of two interfaces on one bus, each may have lost some frames that the other has.
_MAX_UNMATCHED_SHARE = 0.05


class FoundInput(Protocol):
    """An input in any source. As text, it is what to call its signal."""

    @property
    def conversion(self) -> Conversion: ...


class Findings(NamedTuple):
    """Sentences that each name a cause."""

    absent: str | None
    """Names the inputs that are mapped and needed, but never came."""
    unheard: list[str]
    """The keys of the other inputs that never came."""
    problems: list[str]
    notes: list[str]
    doubted: list[str]
    """The keys of the inputs whose values contradict their unit."""


def findings_of(settings: Settings, feed: Feed, survey: Survey, damage: Damage) -> Findings:
    """The findings on a feed that has been read."""
    findings = findings_of_inputs(settings, feed.inputs, survey)
    return findings._replace(problems=findings.problems + _contested(settings, feed, damage))


def findings_of_inputs(
    settings: Settings, inputs: Mapping[str, FoundInput], survey: Survey
) -> Findings:
    """Those that hold for any source."""
    silent = [key for key in inputs if key not in survey.tallies]
    required = required_inputs(settings, survey.tallies)
    informative = set(_INFORMATIVE) - {settings.engine.air_signal(survey.tallies)}
    keys = [key for key in required if key in silent]
    keys = keys or [key for key in NEEDED_IF_MAPPED if key in silent]
    absent = "no " + ", ".join(f"{key} ({inputs[key]})" for key in keys) if keys else None

    implausible, doubts = survey.implausible(), {}
    for key in (key for key in survey.tallies if key in inputs):
        setting = _setting(settings, key, inputs[key])
        advice = scale_advice(key, inputs[key].conversion, survey, settings.engine, setting)
        if text := advice or implausible.get(key, "").replace(survey.setting(key), setting):
            doubts[key] = text
    fatal = implausible.keys() - informative
    problems = [text for key, text in doubts.items() if key in fatal]
    notes = [text for key, text in doubts.items() if key not in fatal]
    if timing := survey.bad_timing():
        problems.append(timing)
    notes += [
        f"{key} is never valid; if that is wrong, check {_gaps(settings, key, inputs, survey)}"
        for key in required
        if key in survey.tallies and not survey.tallies[key].available and key not in informative
    ]
    unheard = [key for key in silent if key not in keys]
    return Findings(absent, unheard, problems, notes, list(doubts))


def _setting(settings: Settings, key: str, found: FoundInput) -> str:
    """The labels of `[xcp.inputs]` also name a table's columns."""
    is_label = key in settings.xcp.inputs and not isinstance(found, BusInput)
    return f"{'xcp.inputs' if is_label else 'mapping'}.{key}"


def _gaps(settings: Settings, key: str, inputs: Mapping[str, FoundInput], survey: Survey) -> str:
    """What can make every reading of an input a gap."""
    setting = _setting(settings, key, inputs[key])
    flag = "its valid flag, or " * (VALID_FLAG.get(key) in inputs)
    if isinstance(inputs[key], BusInput):
        return (
            f'{flag}its range and "not available" values in the DBC, which not_available = [] in'
            f" {setting} overrides"
        )
    if key in survey.labelled:
        return f"{flag}its conversion in the A2L, and {setting}"
    return f"{flag}that its column holds numbers, and {setting}"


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
