"""The Results view: a filtered list, one run, and the choice of two campaigns to compare."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from urllib.parse import urlencode

import htpy as h

from mixid.report.elements import bullets, table
from mixid.report.page import run_section
from mixid.report.proofs import proofs_section
from mixid.report.wording import (
    STATUS_WORDS,
    badge,
    number,
    operating_point,
    repeated_badge,
    symbol,
)
from mixid.results.amendments import MAX_TEXT_LENGTH
from mixid.results.listing import Entry
from mixid.results.load import Outcomes
from mixid.results.proof import Proof
from mixid.results.result import PARAMETER_NAMES, Result
from mixid.web.queries import Fields
from mixid.web.views.frame import card, choice, field, hidden, problem

PAGE_ROWS = 50
_VERDICTS = {"": "Any"} | {str(status): words for status, words in STATUS_WORDS.items()}
_VERDICTS |= {"failed": "Failed in every try", "repeated": "Converged in another try"}
_VERDICTS |= {"excluded": "Excluded"}
_NAME_LENGTH = 60


def campaign_names(campaigns: Mapping[str, Entry]) -> dict[str, str]:
    """For a list to choose from, by id."""
    return {
        campaign: " · ".join(filter(None, [_when(first), campaign, first.comment]))[:_NAME_LENGTH]
        for campaign, first in campaigns.items()
    }


def _when(entry: Entry) -> str | None:
    """In the server's local time, as the filter's dates are."""
    return f"{began.astimezone():%Y-%m-%d %H:%M}" if (began := entry.began) else None


def filter_form(fields: Fields, campaigns: Mapping[str, str]) -> h.Node:
    """Filled with what was asked for."""

    def box(name: str, **keys: str | int) -> h.Node:
        return h.input(name=name, value=fields.get(name), **keys)

    return h.form(".card.fields", action="/results", aria_label="Filter")[
        field("Campaign", choice("campaign", {"": "Any", **campaigns}, fields.get("campaign"))),
        field("From", box("since", type="date")),
        field("To", box("until", type="date")),
        field("Speed (rpm)", box("speed", size=7)),
        field("Load (%)", box("load", size=5)),
        field("Verdict", choice("verdict", _VERDICTS, fields.get("verdict"))),
        h.button["Filter"],
    ]


def listing(
    entries: list[Entry], read: Callable[[Sequence[Entry]], Outcomes], fields: Fields
) -> h.Node:
    """The page of the list that `fields` name. Only its results are read."""
    total, asked = len(entries), fields.get("page", "")
    pages = math.ceil(total / PAGE_ROWS)
    page = max(min(int(asked[:9]), pages), 1) if asked.isdecimal() else 1
    runs = [list(run) for _, run in itertools.groupby(entries, lambda entry: entry.run_id)]
    shown = list(itertools.chain(*reversed(runs)))[(page - 1) * PAGE_ROWS :][:PAGE_ROWS]
    found = read(shown)
    results = {result.id: result for result in found.results}
    header = [
        "Local time",
        "Operating point",
        "Bank",
        "Verdict",
        *map(symbol, PARAMETER_NAMES),
        "Remarks",
    ]
    rows = (_row(entry, results[entry.id]) for entry in shown if entry.id in results)

    def link(text: str, to: int) -> h.Node:
        url = f"/results?{urlencode({**fields, 'page': to})}"
        return h.a(".button.plain", href=url)[text] if 1 <= to <= pages else h.span

    return card(
        [f"{total} result{'s' * (total != 1)}", h.small[" newest first; ? is not determined"]],
        bullets(".notes", found.notes),
        h.div(".wide")[table(".listing", header, rows)] if total else None,
        h.nav(".fields.pages", aria_label="Pages")[
            link("← Newer", page - 1), f"Page {page} of {pages}", link("Older →", page + 1)
        ]
        if pages > 1
        else None,
    )


def _row(entry: Entry, result: Result) -> Iterator[h.Node]:
    yield _when(entry)
    yield h.a(href=f"/run?{urlencode({'id': entry.run_id})}")[operating_point(result)]
    yield str(result.bank)
    if entry.excluded:
        yield h.span(".badge")["⊘ Excluded"]
    else:
        yield repeated_badge() if entry.is_repeated else badge(result.status)
    estimated = result.parameters.estimated if result.parameters else {}
    for name in PARAMETER_NAMES:
        found = estimated.get(name)
        text = number(name, found.value) if found else "–"
        yield h.span(".open")[f"{text}?"] if found and not found.determined else text
    yield " · ".join(filter(None, [entry.excluded or entry.reason, entry.comment]))


def comparison_form(fields: Fields, sets: Mapping[str, str]) -> h.Node:
    """`sets` are campaigns or files, latest first. By default it takes the latest two."""
    if len(sets) < 2:
        return None
    latest, earlier, *_ = sets
    return h.form(".card.fields", action="/compare", aria_label="Compare")[
        field("Compare", choice("a", dict(sets), fields.get("a", earlier))),
        field("With", choice("b", dict(sets), fields.get("b", latest))),
        h.button(".plain")["Compare"],
    ]


def run_view(found: Outcomes) -> h.Node:
    """One run as the report shows it, below the forms that amend it."""
    outcomes: list[Result | Proof] = [*found.results, *found.proofs]
    if not outcomes:
        return problem(" ".join(found.notes))
    first = outcomes[0]

    def form(action: str, *content: h.Node) -> h.Node:
        return h.form(".fields", method="post", action="/run")[
            hidden(id=first.run_id, action=action), content
        ]

    comment = h.input(name="text", value=first.comment, maxlength=MAX_TEXT_LENGTH)
    reason = h.input(name="text", required=True, maxlength=MAX_TEXT_LENGTH)
    exclusion = (
        form("include", h.button(".plain")["Include again"])
        if first.excluded
        else form("exclude", field("Reason to exclude", reason), h.button(".plain")["Exclude"])
    )
    banks = sorted(found.results, key=lambda result: result.bank)
    anchors = {id(result): f"bank-{result.bank}" for result in banks}
    left_out = " Maps, profiles and tables leave it out. Reason: "
    return h.div(".stack.narrow-page")[
        h.p(".problem")[h.b["⊘ This run is excluded."], left_out, first.excluded]
        if first.excluded
        else None,
        h.div(".card.fields")[
            form("comment", field("Comment", comment), h.button(".plain")["Save"]), exclusion
        ],
        h.div(".card.paper")[
            run_section(banks, anchors, linked=False) if banks else proofs_section(found.proofs)
        ],
    ]
