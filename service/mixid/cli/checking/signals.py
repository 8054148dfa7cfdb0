"""Checks a mapping against the signals of a bus or a recording."""

import numpy as np

from mixid.cli.checking.report import Report
from mixid.mapping.catalogue import Catalogue
from mixid.mapping.feeds import Feed, Opener
from mixid.mapping.findings import judge
from mixid.mapping.inputs import BATTERY, DEAD_TIME, KINDS, SECOND_BANK, required_inputs
from mixid.mapping.likely import Offer, likely, offers_of_columns, offers_of_messages
from mixid.mapping.survey import Survey
from mixid.sampling.layout import MIN_SPEED_RPM, detect_layout
from mixid.settings.root import Settings
from mixid.signals import Series, Signal
from mixid_drivers.damage import Damage
from mixid_drivers.logs.source import Source

# Units that are easily mixed up differ by more, as g/s and kg/h do; an unknown injector, rarely.
_MAX_MIXTURE_ERROR = 2.5
_MG_PER_S_IN_KG_PER_H = 1e6 / 3600


def new_opener(settings: Settings, report: Report, place: str = "line") -> Opener:
    """An opener that reports problems and goes on."""
    return Opener(settings, Damage(place), Survey(), report.problems)


def check_recording(settings: Settings, path: str, report: Report) -> None:
    """Read a whole recording and report on it."""
    opener = new_opener(settings, report)
    with report.problems.caught():
        source = Source(path, opener.damage)
        with opener.open(source) as feed:
            check_feed(opener, feed, source.name, report)


def check_feed(opener: Opener, feed: Feed, name: str, report: Report) -> None:
    """Read a feed to its end and report on it."""
    settings, survey = opener.settings, opener.survey
    if isinstance(feed.choices, Catalogue) and feed.choices.messages:
        report.ok(f"DBC: {len(feed.choices.messages)} messages in {feed.choices.files}")
    sample: dict[Signal, Series] = {}
    complete = False
    with report.problems.caught():
        for batch in feed.batches():
            sample = max(sample, batch.series, key=_running_readings)
        complete = True

    if feed.traffic is None:
        report.ok(f"{name}: a table")
    elif feed.traffic.frames:
        report.ok(f"{name}: {feed.traffic}")
        if feed.traffic.error_frames:
            report.note(
                f"{feed.traffic.error_frames} error frames; check wiring, termination and bit rate"
            )
    elif complete:
        report.problem(f"{name}: no frames; check the ignition, the channel and the bit rate")
    if survey.tallies or (complete and (feed.traffic is None or feed.traffic.frames)):
        _report_inputs(opener, feed, report)
        _report_engine(settings, sample, report)
    _report_unmapped(settings, feed, report)
    for note in opener.damage.notes:
        report.note(note)


def _running_readings(series: dict[Signal, Series]) -> int:
    speed = series.get(Signal.SPEED_RPM)
    return int(np.count_nonzero(speed.value > MIN_SPEED_RPM)) if speed else 0


def _report_inputs(opener: Opener, feed: Feed, report: Report) -> None:
    survey = opener.survey
    findings = judge(opener.settings, feed, survey, opener.damage)
    implausible = survey.implausible()
    for key in filter(survey.tallies.__contains__, KINDS):
        tally = survey.tallies[key]
        gaps = tally.count - tally.available
        line = f"{key}: {tally.rate_hz:.4g} Hz, {survey.range_of(key)}"
        line += f", {gaps} of {tally.count} not available" * (0 < gaps < tally.count)
        sound = tally.available and key not in implausible
        (report.ok if sound else report.note)(f"{line}; {feed.inputs[key]}")
    if findings.absent:
        report.problem(f"{findings.absent}; check that it is sent, and [mapping]")
    if findings.unheard:
        report.note(f"mapped but not heard: {', '.join(findings.unheard)}")
    for problem in findings.problems:
        report.problem(problem)
    for note in findings.notes:
        report.note(note)


def _report_engine(settings: Settings, series: dict[Signal, Series], report: Report) -> None:
    """Whether the signals fit each other and [engine]."""
    if not series:
        return
    engine = settings.engine
    layout = detect_layout(series, engine)
    shape = f"{layout.cylinders} cylinders in {layout.banks} bank{'s' * (layout.banks > 1)}"
    if not layout.has_marks:
        report.note(f"no segment frames, so marks come from speed and [engine]: {shape}")
    elif (layout.cylinders, layout.banks) != (engine.cylinders, engine.banks):
        report.note(f"the segment frames show {shape}; set that in [engine]")
    else:
        report.ok(f"the segment frames show {shape}")

    keys = (Signal.SPEED_RPM, Signal.AIR_FLOW_KG_H, Signal.INJECTION_MS, Signal.LAMBDA_1)
    positive = [series[key].value[series[key].value > 0] for key in keys if key in series]
    if len(positive) < len(keys) or not all(map(len, positive)):
        return
    speed_rpm, air_kg_h, injection_ms, lambda_ = map(np.median, positive)
    air_mg = air_kg_h * _MG_PER_S_IN_KG_PER_H * float(layout.segment_s(np.array(speed_rpm)))
    expected = air_mg / (engine.stoichiometric_ratio * engine.injector_flow_mg_ms * injection_ms)
    if not 1 / _MAX_MIXTURE_ERROR < expected / lambda_ < _MAX_MIXTURE_ERROR:
        report.note(
            f"air flow and injection time would give lambda {expected:.3g}, but it reads"
            f" {lambda_:.3g}; check their units, engine.cylinders and engine.injector_flow_mg_ms"
        )


def _report_unmapped(settings: Settings, feed: Feed, report: Report) -> None:
    required = required_inputs(settings)
    skipped = set(feed.inputs) | set(SECOND_BANK if settings.engine.banks == 1 else ())
    if DEAD_TIME in feed.inputs or settings.mapping.injector_dead_time_ms is not None:
        skipped |= {DEAD_TIME, BATTERY}
    if Signal.INJECTION_COUNTER in feed.inputs:
        skipped.add(Signal.INJECTION_2_MS)
    offers = _offers(feed)
    for key in KINDS:
        if key in skipped:
            continue
        found = ", ".join(map(str, likely(key, offers)))
        if key in required:
            advice = f"likely: {found}" if found else "nothing looks like it"
            advice += "; for one bank, set engine.banks = 1" * (key == Signal.LAMBDA_2)
            # A signal that was named but is unusable has been reported already.
            say = report.note if getattr(settings.mapping, key) else report.problem
            say(f"{key} is not mapped; {advice}")
        elif found:
            report.note(f"{key} is optional and not mapped; likely: {found}")


def _offers(feed: Feed) -> list[Offer]:
    """What could be mapped; of a DBC, only the messages heard, if any were."""
    if not isinstance(feed.choices, Catalogue):
        return offers_of_columns(feed.choices)
    messages = feed.choices.messages
    heard = {message for message in messages if feed.traffic and feed.traffic.has(message)}
    return offers_of_messages(messages, heard or set(messages))
