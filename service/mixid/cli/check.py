"""What `mixid check` finds on a live bench or in a recording. It never transmits a frame."""

import math
import time
from collections.abc import Iterator
from pathlib import Path
from typing import cast

from mixid.cli import warn
from mixid.cli.advice import advise
from mixid.cli.check_signals import (
    LEAST_DRIFT_S,
    check_command_frames,
    check_engine,
    check_inputs,
    check_needs,
    check_rates,
    check_traffic,
)
from mixid.cli.check_wiring import WiringCheck
from mixid.cli.checklist import Checklist
from mixid.cli.streams import output_is_utf8
from mixid.daemon.admission import anonymous_problem
from mixid.ecu.dbc.codec import check_channels
from mixid.ecu.dbc.command_frames import command_layout
from mixid.ecu.dbc.inputs import BusInput
from mixid.ecu.dbc.lookup import DbcIndex
from mixid.ecu.draft import draft_mapping
from mixid.ecu.feed import Feed, FeedOpener
from mixid.ecu.findings import findings_of
from mixid.ecu.inputs import BATTERY, DEAD_TIME, KINDS, SECOND_BANK, required_inputs
from mixid.ecu.problems import ProblemSink
from mixid.ecu.signal_table import settings_for_table
from mixid.ecu.suggestions import candidates_of_feed, suggest
from mixid.ecu.survey import Survey
from mixid.settings.root import Settings
from mixid.signals import Signal
from mixid_drivers.can.bus import BusError, CanBus
from mixid_drivers.can.frame import FrameBatch
from mixid_drivers.damage import Damage
from mixid_drivers.errors import InputError
from mixid_drivers.logs.source import Source
from mixid_drivers.mqtt import BrokerError, probe
from mixid_drivers.text import encodable

_POLL_S = 0.25


def _new_opener(
    settings: Settings, checklist: Checklist, position_unit: str = "line"
) -> FeedOpener:
    """An opener that lists each problem instead of raising at the first."""
    return FeedOpener(settings, Damage(position_unit), Survey(), checklist.problems)


def check_recording(settings: Settings, path: str, checklist: Checklist) -> None:
    """Read a whole recording and report on it."""
    opener = _new_opener(settings, checklist)
    with checklist.problems.caught():
        source = Source(path, opener.damage)
        with opener.open(source) as feed:
            _check_feed(opener, feed, source.name, checklist, is_live=False)
    advise(settings, opener.survey, checklist)


def print_draft(settings: Settings, folder: Path, path: str) -> None:
    """Print a [mapping] for a recording, and nothing else. Raises InputError."""
    problems: list[str] = []
    opener = FeedOpener(settings, Damage(), Survey(), ProblemSink(problems.append))
    with opener.open(Source(path, opener.damage)) as feed:
        if feed.traffic is not None:  # only the messages that were heard are of use
            for _ in feed.batches():
                pass
        draft = draft_mapping(settings, folder, feed, opener.survey)
    for problem in problems:
        warn(problem)
    print_toml(draft)


def print_toml(draft: str) -> None:
    """Print text that may be redirected into a settings file."""
    print(encodable(draft, "utf-8" if output_is_utf8() else "ascii"), end="")


def _check_feed(
    opener: FeedOpener, feed: Feed, name: str, checklist: Checklist, is_live: bool
) -> None:
    """Read a feed to its end and report on it."""
    settings, survey = opener.settings, opener.survey
    if isinstance(feed.choices, DbcIndex) and feed.choices.messages:
        checklist.ok(f"DBC: {len(feed.choices.messages)} messages in {feed.choices.files}")
    wiring = WiringCheck(settings)
    complete = False
    with checklist.problems.caught():
        for batch in feed.batches():
            wiring.add(batch)
        complete = True

    if feed.traffic is None:
        checklist.ok(f"{name}: a table")
    elif feed.traffic.frames or complete:
        check_traffic(name, feed.traffic, checklist, is_live)
    # A table whose time is unusable has not been read, and that has been reported.
    was_read = feed.traffic.frames if feed.traffic else not checklist.problem_count
    if survey.tallies or (complete and was_read):
        findings = findings_of(settings, feed, survey, opener.damage)
        check_inputs(feed.inputs, survey, findings, checklist)
        wiring.report(checklist)
        check_engine(settings, wiring.longest_running(), checklist)
        check_rates(settings, survey, wiring.longest_running(), checklist)
    _check_unmapped(settings, feed, checklist)
    for note in opener.damage.notes:
        checklist.note(note)


def _check_unmapped(settings: Settings, feed: Feed, checklist: Checklist) -> None:
    required = required_inputs(settings)
    labelled = settings.xcp.inputs if feed.table else {}
    skipped = set(feed.inputs) | set(SECOND_BANK if settings.engine.banks == 1 else ())
    if DEAD_TIME in feed.inputs or settings.mapping.injector_dead_time_ms is not None:
        skipped |= {DEAD_TIME, BATTERY}
    if Signal.INJECTION_COUNTER in feed.inputs:
        skipped.add(Signal.INJECTION_2_MS)
    is_own = feed.table and settings_for_table(settings, feed.table.columns) is not settings
    candidates = [] if is_own else candidates_of_feed(feed)
    for key in KINDS:
        if key in skipped:
            continue
        found = ", ".join(map(str, suggest(key, candidates)))
        if key in required:
            advice = f"likely: {found}" if found else "nothing looks like it"
            advice += "; for one bank, set engine.banks = 1" * (key == Signal.LAMBDA_2)
            # A signal that was named but is unusable has been reported already.
            is_named = (getattr(settings.mapping, key) or key in labelled) and not is_own
            say = checklist.note if is_named else checklist.problem
            say(f"{key} is not mapped; {advice}")
        elif found:
            checklist.note(f"{key} is optional and not mapped; likely: {found}")


def check_bench(settings: Settings, listen_s: float, checklist: Checklist) -> None:
    """Check the settings' [mapping], the bus and the broker."""
    opener = _new_opener(settings, checklist, "frame")
    feed = opener.of_frames(_listen(settings, listen_s, checklist))
    inputs = cast(dict[str, BusInput], feed.inputs)
    with checklist.problems.caught():
        check_channels(settings, inputs)
    _check_feed(opener, feed, f"bus {settings.can.interface}", checklist, is_live=True)

    with checklist.problems.caught():
        layout = command_layout(settings, cast(DbcIndex, feed.choices), inputs)
        if settings.can.listen_only:
            checklist.ok("commands: none, as can.listen_only is set")
        elif layout is None:
            checklist.problem(
                "commands: not mapped; write [mapping.command], or set can.listen_only"
            )
        else:
            check_command_frames(settings, layout, feed.traffic, checklist)
            check_needs(settings, feed.inputs, opener.survey, checklist)

    check_broker(settings, checklist)
    advise(settings, opener.survey, checklist)


def check_broker(settings: Settings, checklist: Checklist) -> None:
    """Check that the broker accepts the login."""
    try:
        is_local = probe(settings.mqtt)
        checklist.ok(f"broker: {settings.mqtt.host}:{settings.mqtt.port} accepts the login")
        if problem := anonymous_problem(settings, is_local):
            checklist.note(f"unless the daemon has a login, it will start no run: {problem}")
    except (BrokerError, InputError) as error:
        checklist.problem(str(error))


def _listen(settings: Settings, listen_s: float, checklist: Checklist) -> Iterator[FrameBatch]:
    try:
        with CanBus(settings.can, least_drift_s=LEAST_DRIFT_S) as bus:
            for warning in bus.warnings:
                checklist.note(warning)
            first, ids = 1, set[int]()
            for _ in range(math.ceil(listen_s / _POLL_S)):
                time.sleep(_POLL_S)
                frames = bus.receive()
                yield FrameBatch.of(frames, range(first, first + len(frames)))
                first += len(frames)
                ids.update(frame.can_id for frame in frames if not frame.error)
            if len(ids) == 1 and not (settings.can.acknowledge or bus.warnings):
                checklist.note(
                    "only one identifier is heard, as from an ECU that nobody acknowledges;"
                    " if the adapter is the only other node, set can.acknowledge = true"
                )
            if fault := bus.clock_fault:
                checklist.problem(fault)
            if bus.dropped:
                checklist.note(f"{bus.dropped} frames were dropped; the computer may be overloaded")
    except BusError as error:
        raise InputError(str(error)) from None
