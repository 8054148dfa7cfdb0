"""What `mixid check` finds in frames or a table, live or recorded."""

from pathlib import Path

from mixid.check.advice import OF_FRAMES, OF_TABLE, advise
from mixid.check.checklist import Checklist
from mixid.check.signals import (
    check_engine,
    check_inputs,
    check_rates,
    check_traffic,
)
from mixid.check.wiring import WiringCheck
from mixid.ecu.candidates import candidates_of_feed
from mixid.ecu.dbc.lookup import DbcIndex
from mixid.ecu.draft import draft_mapping, lacking_dbc, mapped_names
from mixid.ecu.feed import Feed, FeedOpener
from mixid.ecu.findings import findings_of
from mixid.ecu.inputs import BATTERY, DEAD_TIME, KINDS, SECOND_BANK, or_pressure, required_inputs
from mixid.ecu.problems import ProblemSink
from mixid.ecu.signal_table import settings_for_table
from mixid.ecu.suggestions import Suggester, is_convincing
from mixid.ecu.survey import Survey
from mixid.settings.root import Settings
from mixid.signals import Series, Signal
from mixid_drivers.damage import Damage
from mixid_drivers.logs.source import Source


def new_opener(settings: Settings, checklist: Checklist, position_unit: str = "line") -> FeedOpener:
    """An opener that lists each problem instead of raising at the first."""
    return FeedOpener(settings, Damage(position_unit), Survey(), checklist.problems)


def check_recording(settings: Settings, path: str, checklist: Checklist) -> None:
    """Read a whole recording and report on it."""
    opener, cures, series = new_opener(settings, checklist), OF_FRAMES, {}
    with checklist.problems.caught():
        source = Source(path, opener.damage, settings.encoding)
        with opener.open(source) as feed:
            cures = OF_TABLE if feed.table else OF_FRAMES
            series = check_feed(opener, feed, source.name, checklist, is_live=False)
    advise(settings, opener.survey, checklist, cures, series)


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
) -> dict[Signal, Series]:
    """Read a feed to its end and report on it. Returns the stretch in which the engine ran."""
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
    elif feed.traffic.frames or (complete and is_live):
        check_traffic(name, feed.traffic, checklist, is_live)
    elif complete:
        checklist.problem(f"{name}: no frames; record it again")
    # A table whose time is unusable has not been read, and that has been reported.
    was_read = feed.traffic.frames if feed.traffic else not checklist.problem_count
    has_dbcs = not isinstance(feed.choices, DbcIndex) or feed.choices.is_whole
    lack = lacking_dbc(settings, feed, survey)
    if lack and has_dbcs:
        checklist.problem(lack)
    if not lack and (survey.tallies or (complete and was_read)):
        _check_readings(opener, feed, wiring, checklist)
    if not lack and has_dbcs:
        _check_unmapped(settings, feed, checklist)
    for note in opener.damage.notes:
        checklist.note(note)
    return wiring.longest_running()


def _check_readings(
    opener: FeedOpener, feed: Feed, wiring: WiringCheck, checklist: Checklist
) -> None:
    settings, survey = opener.settings, opener.survey
    findings = findings_of(settings, feed, survey, opener.damage)
    if feed.table and findings.absent:
        empty = f"{findings.absent}: no row has a value there; map another column, or log it again"
        findings = findings._replace(absent=None, problems=[empty, *findings.problems])
    check_inputs(feed.inputs, survey, findings, checklist)
    wiring.report(checklist)
    required = required_inputs(settings, survey.tallies)
    if survey.implausible().keys().isdisjoint(required):  # else all disagrees
        marks = "marks" if feed.table else "frames"
        check_engine(settings, wiring.longest_running(), checklist, marks)
    check_rates(settings, survey, wiring.longest_running(), checklist)


def _check_unmapped(settings: Settings, feed: Feed, checklist: Checklist) -> None:
    labelled = settings.xcp.inputs if feed.table else {}
    skipped = set(feed.inputs) | set(SECOND_BANK if settings.engine.banks == 1 else ())
    if DEAD_TIME in feed.inputs or settings.mapping.injector_dead_time_ms is not None:
        skipped |= {DEAD_TIME, BATTERY}
    if Signal.INJECTION_COUNTER in feed.inputs:
        skipped.add(Signal.INJECTION_2_MS)
    is_own = feed.table and settings_for_table(settings, feed.table.columns) is not settings
    suggester = Suggester([] if is_own else candidates_of_feed(feed))
    taken = mapped_names(feed)
    required = required_inputs(settings, suggester.air_inputs(feed.inputs))
    if settings.engine.air_input == "pressure":
        skipped.add(Signal.AIR_FLOW_KG_H)
    for key in (key for key in KINDS if key not in skipped):
        likely = suggester.likely(key, taken)
        if likely and is_convincing(key, likely):
            taken.add(likely[0].candidate.signal)
        source = labelled[key].as_input() if key in labelled else getattr(settings.mapping, key)
        if source or key not in required:
            likely = [it for it in likely if not it.doubt]
        found = ", ".join(map(str, likely))
        if source and not is_own:  # why it is unusable has been said
            if likely and source.signal.rpartition(".")[2] not in likely[0].candidate.names:
                checklist.note(f"{key} is not usable; likely: {found}")
        elif key in required:
            advice = f"likely: {found}" if found else "nothing looks like it"
            advice += "; for one bank, set engine.banks = 1" * (key == Signal.LAMBDA_2)
            advice += or_pressure(settings, [key])
            checklist.problem(f"{key} is not mapped; {advice}")
        elif found and source is not False:
            checklist.note(f"{key} is optional and not mapped; likely: {found}")
