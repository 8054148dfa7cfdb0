"""The Campaign view: how far it is, the map as it fills in, and the set-up of the next."""

from urllib.parse import urlencode

import htpy as h

from mixid.campaign.records import CampaignProgress
from mixid.campaign.route import Point, name
from mixid.remote.messages import Request, Status
from mixid.report.chart import Scale
from mixid.report.elements import shade
from mixid.report.wording import number, symbol
from mixid.results.amendments import MAX_TEXT_LENGTH
from mixid.results.result import PARAMETER_NAMES, Result
from mixid.settings import Settings
from mixid.web.campaign_map import CampaignMap, Cell
from mixid.web.commands import NOT_ALLOWED
from mixid.web.queries import Fields, Plan, planned
from mixid.web.views.frame import Regions, card, command, field, hidden, problem, region
from mixid_drivers.errors import InputError

USUAL_QUANTITY = "t_d"
"""The one that every kind of result has and determines."""
_GRID = {"speeds": "1500:3000:500", "loads": "20:60:10"}
_LEGEND = (
    "Speed in rpm across, load in % up, and a line per bank."
    " ✓ converged, ✕ failed, ⊘ excluded, ▶ now, · to come, ? not determined."
)


def campaign_view(regions: Regions, quantity: str, settings: Settings) -> h.Node:
    """`quantity` is the parameter on the map."""
    quantities = (
        h.a(href=f"?show={each}", aria_current="true" if each == quantity else None)[symbol(each)]
        for each in PARAMETER_NAMES
    )
    set_up = h.form(".stack", method="post", action="/confirm", data_preview="/campaign/plan")[
        hidden(action="campaign"),
        field("Speeds (rpm)", h.input(name="speeds", value=_GRID["speeds"], required=True)),
        field("Loads (%)", h.input(name="loads", value=_GRID["loads"], required=True)),
        h.small["A list as 20, 35, 50, or first:last:step."],
        field("Comment", h.input(name="comment", maxlength=MAX_TEXT_LENGTH)),
        h.output[plan_preview(_GRID, settings)],
        h.div[
            h.button["Start the campaign…"] if settings.web.allow_start else h.small[NOT_ALLOWED]
        ],
    ]
    return h.div(".campaign")[
        h.div(".stack")[
            h.section(".card.now", aria_label="Progress")[
                h.div[region("progress", regions)], region("controls", regions)
            ],
            card(
                "Map",
                h.nav(".quantities", aria_label="Parameter on the map")[quantities],
                h.div(".wide")[region("map", regions)],
            ),
        ],
        card("New campaign", set_up),
    ]


def plan_preview(fields: Fields, settings: Settings) -> h.Node:
    """The size of a grid and its time, or what is wrong with it."""
    try:
        return h.p(".plan")[_size(planned(fields, settings))]
    except InputError as error:
        return problem(str(error))


def _size(plan: Plan) -> h.Node:
    count = len(plan.points)
    return [h.b[f"{count} point{'s' * (count != 1)}"], ", about ", h.b[_duration(plan.time_s)]]


def _duration(time_s: float) -> str:
    hours, minutes = divmod(max(round(time_s / 60), 1), 60)
    return f"{hours} h {minutes} min" if hours else f"{minutes} min"


def summary(progress: CampaignProgress) -> str:
    """Its state and counts."""
    return f"{progress.state}: {_counts(progress)}. {progress.reason or ''}"


def _counts(progress: CampaignProgress) -> str:
    done = "converged" if progress.verdicts is None else "proved"
    parts = [f"{progress.converged} of {progress.points} points {done}"]
    if progress.failed:
        parts.append(f"{progress.failed} failed")
    if progress.time_left_s is not None:
        parts.append(f"about {_duration(progress.time_left_s)} left")
    return ", ".join(parts)


def campaign_regions(
    status: Status | None, found: CampaignMap | None, quantity: str, settings: Settings
) -> Regions:
    """`status` is a fresh one, and `found` is None until it is read."""
    progress, turn = status.campaign if status else None, None
    if progress and progress.state == "running" and progress.speed_rpm and progress.load_pct:
        turn = progress.speed_rpm, progress.load_pct
    if found and progress and found.id != progress.id:
        found = None
    return {
        "progress": _progress(progress, turn)
        if progress
        else h.p(".state")["No campaign yet" if status else "No data"],
        "controls": _controls(progress.state if progress else None, settings),
        "map": _map(found, turn, quantity) if found else h.p["Reading…"],
    }


def _progress(progress: CampaignProgress, turn: Point | None) -> h.Node:
    done = progress.converged + progress.failed
    return [
        h.p(".state")[progress.state.capitalize(), h.small[f" at {name(turn)}"] if turn else None],
        h.progress(value=done, max=progress.points, aria_label="Points done"),
        h.p[f"{_counts(progress)}. ", h.b[progress.reason]],
    ]


def _controls(state: str | None, settings: Settings) -> h.Node:
    if state == "running":
        return command("/pause", h.button["❚❚ Pause"], "Pausing…")
    if state == "paused" and settings.web.allow_start:
        resume = [hidden(action="resume"), h.button["▶ Resume…"]]
        return h.form(method="post", action="/confirm")[resume]
    return h.small["Go on with `mixid campaign resume`."] if state == "paused" else None


def _map(found: CampaignMap, turn: Point | None, quantity: str) -> h.Node:
    cells = ({turn: Cell(None, [])} if turn else {}) | found.cells
    if not cells:
        return h.p["A campaign's points will appear here."]
    speeds, loads = (sorted(set(axis)) for axis in zip(*cells, strict=True))
    values = {point: _values(cell, quantity) for point, cell in cells.items()}
    scale = Scale.around(*values.values(), margin=0)

    def drawn(point: Point) -> h.Node:
        if point not in cells:
            return h.td
        if point == turn:
            return h.td(".turn")["▶ now"]
        own = values[point]
        return _cell(cells[point], quantity, scale.share(sum(own) / len(own)) if own else None)

    link = h.a(href=f"/results?{urlencode({'campaign': found.id})}")[found.id]
    return h.table(".route")[
        h.caption[f"{_LEGEND} Campaign ", link],
        [
            h.tr[h.th(scope="row")[f"{load:g}"], [drawn((speed, load)) for speed in speeds]]
            for load in reversed(loads)
        ],
        h.tr[h.th, [h.th(scope="col")[f"{speed:g}"] for speed in speeds]],
    ]


def _is_usable(result: Result) -> bool:
    return result.status == "converged" and not result.excluded


def _standing(cell: Cell) -> list[Result]:
    """Of each bank, the last try that can be used, or else the last."""
    return [
        it for _, it in sorted({it.bank: it for it in sorted(cell.results, key=_is_usable)}.items())
    ]


def _values(cell: Cell, quantity: str) -> list[float]:
    found = (it.parameters for it in _standing(cell) if _is_usable(it))
    return [it.estimated[quantity].value for it in found if it and quantity in it.estimated]


def _cell(cell: Cell, quantity: str, share: float | None) -> h.Node:
    results, stop = _standing(cell), cell.stop
    lines: h.Node = [
        h.a(href=f"/run?{urlencode({'id': it.run_id})}")[_line(it, quantity)] for it in results
    ]
    if any(map(_is_usable, results)):
        return h.td(".reached", style=None if share is None else shade(share))[lines]
    if stop and stop.state == "converged" and not results:
        is_worse = stop.verdict == "worse"
        words = (stop.verdict or stop.state).replace("_", " ")
        return h.td(".given-up" if is_worse else ".reached")[f"{'✕' if is_worse else '✓'} {words}"]
    if stop and stop.state == "pending":
        return h.td(".waiting")[lines or "·"]
    return h.td(".given-up")[lines or "✕"]


def _line(result: Result, quantity: str) -> str:
    if not _is_usable(result):
        return "⊘" if result.excluded else "✕"
    found = result.parameters.estimated.get(quantity) if result.parameters else None
    return f"✓ {number(quantity, found.value)}{'?' * (not found.determined)}" if found else "✓"


def confirmation(request: Request, plan: Plan | None, bench: str) -> h.Node:
    """Cancel comes first, so that a second press of Enter starts nothing."""
    moves = "The test cell will take the engine to each point, and at each"
    title, what, back = {
        "identify": ("Start a run", "At the present point", "/"),
        "campaign": ("Start a campaign", moves, "/campaign"),
        "resume": ("Resume the campaign", moves, "/campaign"),
    }[request.action]
    axes = ((request.speeds_rpm, "rpm"), (request.loads_pct, "% load"))
    return h.section(".card.confirm")[
        h.h2[f"▲ {title} on {bench}?"],
        h.p[
            h.b["This moves the engine. "],
            f"{what} mixid will switch off the ECU's fuel control, and move pedal and injection.",
        ],
        h.p(".plan")[_size(plan)] if plan else None,
        (h.p[", ".join(f"{it:g}" for it in axis), f" {unit}"] for axis, unit in axes if axis),
        h.p["Comment: ", request.comment] if request.comment else None,
        h.form(".fields.pages", method="post", action="/start")[
            hidden(id=request.id),
            h.a(".button.plain", href=back)["Cancel"],
            h.button["Yes, the test cell is ready"],
        ],
    ]
