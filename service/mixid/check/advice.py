"""What `mixid check` says of the configured profile, and of what would help a bench most."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from mixid.check.checklist import Checklist
from mixid.ecu.rates import slow_inputs
from mixid.ecu.survey import Survey
from mixid.estimation.filter import parameters as p
from mixid.pipeline.profiles.file import configured_profile, unused_note
from mixid.results.folders import folder_to_read, why_unfit
from mixid.results.profile import Profile
from mixid.sampling.firing_order import detect_layout
from mixid.settings import Settings
from mixid.signals import Series, Signal
from mixid_drivers.errors import InputError

SENSOR_SIGMAS = 3.0


class Cures(NamedTuple):
    """What gives faster inputs, and what gives segment marks, with one kind of source."""

    speed: str
    marks: str


OF_FRAMES = Cures("a faster bus", "segment frames")
OF_EVENTS = Cures("faster events", "segment events")
OF_TABLE = Cures("faster logging", "speed and injection time logged once per segment")


def advise(
    settings: Settings,
    survey: Survey,
    checklist: Checklist,
    cures: Cures = OF_FRAMES,
    series: dict[Signal, Series] | None = None,
) -> None:
    """Check the profile, and rank what the bench lacks, once no problem comes before that.

    `survey` holds what was heard, and `series` a stretch in which the engine runs.
    """
    profile = _checked_profile(settings, checklist)
    if checklist.problem_count:
        return
    lacks = _lacks(settings, survey, profile is not None, cures, series or {})
    for rank, advice in enumerate(lacks, 1):
        checklist.note(f"would help {'most' if rank == 1 else 'next'}: {advice}")


def _checked_profile(settings: Settings, checklist: Checklist) -> Profile | None:
    """The profile that a daemon would use."""
    if note := unused_note(settings):
        checklist.note(note)
    try:
        profile = configured_profile(settings)
    except InputError as error:
        checklist.problem(str(error))
        return None
    if profile is None:
        return None
    try:
        unfit = why_unfit(profile, folder_to_read(settings))
    except InputError as error:
        checklist.note(f"cannot tell whether the daemon has given the profile up: {error}")
        unfit = None
    if unfit:
        checklist.note(unfit)
        return None
    checklist.ok(f"profile: {profile.id}, from {profile.results} results")
    if conflict := _sensor_conflict(settings, profile):
        checklist.note(conflict)
    return profile


def _sensor_conflict(settings: Settings, profile: Profile) -> str | None:
    stated_s, name = settings.sensor.known_s("full"), p.TABLE[p.LOG_SENSOR].name
    banks = [f"bank_{bank + 1}" for bank in range(settings.engine.banks)]
    for each in profile.coefficients:
        if stated_s and each.parameter == name and each.term in banks:
            doubt = math.hypot(settings.sensor.accuracy_pct / 100, each.std / each.value)
            if abs(math.log(stated_s / each.value)) > SENSOR_SIGMAS * doubt:
                return (
                    f"sensor.time_constant_s is {stated_s:g} s, but the profile's {each.value:.2g}"
                    " s is used; if the sensor was changed, learn a new profile"
                )
    return None


def _lacks(
    settings: Settings,
    survey: Survey,
    has_profile: bool,
    cures: Cures,
    series: dict[Signal, Series],
) -> Iterator[str]:
    """Most helpful first, by the shares of converged runs in simulation."""
    heard = {key for key, tally in survey.tallies.items() if tally.available}
    if not heard:
        return
    has_marks = Signal.SEGMENT_COUNTER in heard
    if series:  # a signal that is sent once per segment gives marks too
        firing = detect_layout(series, settings.engine)
        has_marks = firing.has_marks or firing.lacks_bank
    is_slow = slow_inputs(survey, series, has_marks) is not None
    speed, marks = cures
    if is_slow:
        yield f"{speed}{'' if has_marks else f', or {marks}'}; nothing makes up for that"
    if settings.estimator.uses_full_model:
        if not has_profile:
            yield (
                "a profile, which makes every run sharper and shorter; `mixid learn` makes"
                " one, and a campaign learns its own"
            )
        if Signal.MANIFOLD_PRESSURE_KPA not in heard:
            yield (
                f"manifold pressure ({survey.section.strip('[]')}.{Signal.MANIFOLD_PRESSURE_KPA}),"
                " which sharpens tau_s and separates it from the film's response to load"
            )
    if not (has_marks or is_slow):
        yield f"{marks}, which time each injection and so sharpen t_d and the film"
    if not has_profile and settings.sensor.known_s("full") is None:
        yield "the lambda sensor's time constant (sensor.time_constant_s and sensor.accuracy_pct)"
