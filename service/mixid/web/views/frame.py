"""What every view has around it: the links, the state, the alarm and the Abort button."""

from typing import NamedTuple

import htpy as h
from markupsafe import Markup

from mixid.remote.messages import Status
from mixid.report.elements import rendered
from mixid.web.commands import Answer
from mixid.web.watch import Alarm

VIEWS = {"Bench": "/", "Campaign": "/campaign", "Results": "/results"}
VIEWS |= {"Calibration": "/calibration"}
Regions = dict[str, h.Node]
"""The parts of a page that its script keeps current, by their element's id."""

_SIGNS = {"danger": "⚠", "warning": "▲", "notice": "○"}
_STATES = {
    "air": "Exciting air",
    "fuel": "Exciting fuel",
    "both": "Exciting air and fuel",
    "no_bus": "No bus",
}


class View(NamedTuple):
    """What lies within the frame."""

    name: str
    """One of VIEWS, or none."""
    content: h.Node
    live: str = "/live"
    """Where its regions come from."""


def markup(node: h.Node) -> Markup:
    """A node as HTML."""
    return Markup(rendered(h.fragment[node]).rstrip())


def state_in_words(status: Status | None) -> str:
    """Also of a state that only a newer daemon knows. "Idle" would hide that the engine moves."""
    campaign = status.campaign if status and status.state == "idle" else None
    if campaign and campaign.state == "running" and campaign.speed_rpm:
        return "Going to a point"
    return _STATES.get(status.state, status.state.capitalize()) if status else "No data"


def frame_regions(status: Status | None, alarm: Alarm | None) -> Regions:
    """Those on every page."""
    is_running = bool(status and status.run_id)
    sign = "▶" if is_running else "●" if status else "○"
    return {
        "state": h.span(class_=["chip", is_running and "running"])[
            f"{sign} {state_in_words(status)}"
        ],
        "alarm": _banner(alarm) if alarm else None,
    }


def _banner(alarm: Alarm) -> h.Node:
    return h.div(f".banner.{alarm.level}")[
        h.strong[f"{_SIGNS[alarm.level]} {alarm.headline}"], " ", h.span[alarm.advice]
    ]


def document(bench: str, view: View, regions: Regions) -> h.Element:
    """A whole page. Abort is the first stop of the Tab key, and is never redrawn."""
    lost = Alarm(
        "danger",
        "Stale data: no connection",
        "This page cannot reach `mixid serve`, so it can neither see the bench nor abort."
        " It keeps trying.",
    )
    links = (
        h.a(href=path, aria_current="page" if name == view.name else None)[name]
        for name, path in VIEWS.items()
    )
    return h.html(lang="en")[
        h.head[
            h.meta(charset="utf-8"),
            h.meta(name="viewport", content="width=device-width, initial-scale=1"),
            h.title[" · ".join(filter(None, [view.name, bench, "mixid"]))],
            h.link(rel="icon", href="/static/icon.svg"),
            h.link(rel="stylesheet", href="/static/style.css"),
            h.link(rel="stylesheet", href="/static/page.css"),
            h.script(src="/static/page.js", type="module"),
        ],
        h.body(data_live=view.live)[
            h.header(".top")[
                h.div(".menu")[
                    command("/abort", h.button("#abort", accesskey="a")["■ Abort"], "Aborting…"),
                    h.h1[h.small["mixid"], " ", bench],
                    h.nav(aria_label="Views")[links],
                    region("state", regions),
                ],
                h.div("#lost", role="alert", hidden=True)[_banner(lost)],
                h.div("#alarm", role="alert")[regions["alarm"]],
                h.div("#answer", role="status"),
                h.noscript[
                    problem("With no JavaScript, this page shows only a moment. Reload it.")
                ],
            ],
            h.main[view.content],
        ],
    ]


def region(name: str, regions: Regions) -> h.Node:
    """The place of one."""
    return h.div(".live", id=name)[regions[name]]


def command(path: str, button: h.Node, meanwhile: str) -> h.Node:
    """A form whose answer appears below the menu."""
    return h.form(method="post", action=path, data_meanwhile=meanwhile)[button]


def answer(given: Answer) -> h.Node:
    """A grave one stays until the next command."""
    if given.is_grave:
        return h.div(".banner.danger")[h.span[f"⚠ {given.text}"]]
    return h.div(".banner.done")[h.span[given.text]]


def problem(text: str) -> h.Node:
    """Why something cannot be shown or done."""
    return h.p(".problem")["▲ ", text]


def pending(title: str, url: str) -> h.Node:
    """The script puts what comes from that address in its place."""
    return h.div(".pending", data_wait=url)[
        h.progress(aria_label=title), h.p[f"{title}…"], h.noscript[h.a(href=url)["Look again"]]
    ]


def card(title: h.Node, *content: h.Node) -> h.Node:
    """A panel with a heading."""
    return h.section(".card")[h.h2[title], content]


def field(label: str, control: h.Node) -> h.Node:
    """A control below its label."""
    return h.label(".field")[h.span[label], control]


def choice(name: str, options: dict[str, str], chosen: str | None) -> h.Node:
    """`options` are the texts, by value."""
    return h.select(name=name)[
        [h.option(value=value, selected=value == chosen)[text] for value, text in options.items()]
    ]


def hidden(**values: str) -> h.Node:
    """What a form passes on."""
    return [h.input(type="hidden", name=name, value=value) for name, value in values.items()]
