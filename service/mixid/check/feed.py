"""What `mixid check` finds in frames or a table, live or recorded."""

from pathlib import Path

from mixid.check.advice import advise
from mixid.check.checklist import Checklist
from mixid.check.signals import (
    check_engine,
    check_inputs,
    check_rates,
    check_traffic,
)
from mixid.check.wiring import WiringCheck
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
from mixid_drivers.damage import Damage
from mixid_drivers.logs.source import Source


def new_opener(settings: Settings, checklist: Checklist, position_unit: str = "line") -> FeedOpener:
    """An opener that lists each problem instead of raising at the first."""
    return FeedOpener(settings, Damage(position_unit), Survey(), checklist.problems)


def check_recording(settings: Settings, path: str, checklist: Checklist) -> None:
    """Read a whole recording and report on it."""
    opener = new_opener(settings, checklist)
    with checklist.problems.caught():
        source = Source(path, opener.damage, settings.encoding)
        with opener.open(source) as feed:
            check_feed(opener, feed, source.name, checklist, is_live=False)
    advise(settings, opener.survey, checklist)


def mapping_draft(settings: Settings, folder: Path, path: str) -> tuple[str, list[str]]:
    """A [mapping] for a recording, and what is wrong with the present one. Raises InputError."""
    problems: list[str] = []
    opener = FeedOpener(settings, Damage(), Survey(), ProblemSink(problems.append))
    with opener.open(Source(path, opener.damage, settings.encoding)) as feed:
        if feed.traffic is not None:  # only the messages that were heard are of use
            for _ in feed.batches():
                pass
        draft = draft_mapping(settings, folder, feed, opener.survey)
    return draft, problems


def check_feed(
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
    if isinstance(feed.choices, DbcIndex) and not feed.choices.is_whole:
        return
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
