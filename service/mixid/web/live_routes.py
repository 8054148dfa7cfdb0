"""The addresses that watch and command the daemon. None of them depends on the disk."""

import time

from starlette.requests import Request
from starlette.responses import RedirectResponse, Response
from starlette.routing import Route

from mixid.results.result import PARAMETER_NAMES
from mixid.web.queries import planned
from mixid.web.responses import form_of, live, page, site_of
from mixid.web.views import campaign
from mixid.web.views.bench import bench_regions, bench_view
from mixid.web.views.frame import Regions, View, answer
from mixid_drivers.errors import InputError


async def _frame_live(request: Request) -> Response:
    return live(request, {})


def _bench_regions(request: Request) -> Regions:
    site = site_of(request)
    return bench_regions(site.watch, site.settings, time.monotonic())


async def _bench(request: Request) -> Response:
    content = bench_view(_bench_regions(request))
    return page(request, View("Bench", content, "/live/bench"))


async def _bench_live(request: Request) -> Response:
    return live(request, _bench_regions(request))


def _quantity(request: Request) -> str:
    asked = request.query_params.get("show", "")
    return asked if asked in PARAMETER_NAMES else campaign.USUAL_QUANTITY


def _campaign_regions(request: Request) -> Regions:
    site, now_s = site_of(request), time.monotonic()
    status = site.watch.status(now_s)
    found = site.campaign_map(now_s)
    return campaign.campaign_regions(status, found, _quantity(request), site.settings)


async def _campaign(request: Request) -> Response:
    await site_of(request).renew_map(time.monotonic())
    quantity, regions = _quantity(request), _campaign_regions(request)
    content = campaign.campaign_view(regions, quantity, site_of(request).settings)
    return page(request, View("Campaign", content, f"/live/campaign?show={quantity}"))


async def _campaign_live(request: Request) -> Response:
    return live(request, _campaign_regions(request))


async def _plan(request: Request) -> Response:
    preview = campaign.plan_preview(request.query_params, site_of(request).settings)
    return page(request, View("Campaign", preview))


async def _abort(request: Request) -> Response:
    return page(request, View("Bench", answer(await site_of(request).commands.abort())))


async def _pause(request: Request) -> Response:
    return page(request, View("Campaign", answer(await site_of(request).commands.pause())))


async def _confirm(request: Request) -> Response:
    site, fields, plan = site_of(request), await form_of(request), None
    match fields.get("action"):
        case "identify":
            proposed = site.commands.propose("identify")
        case "resume":
            proposed = site.commands.propose("resume")
        case "campaign":
            plan = planned(fields, site.settings)
            speeds, loads = (sorted(set(axis)) for axis in zip(*plan.points, strict=True))
            comment = fields.get("comment", "").strip() or None
            proposed = site.commands.propose(
                "campaign", speeds_rpm=speeds, loads_pct=loads, comment=comment
            )
        case _:
            raise InputError("The page starts only a run or a campaign.")
    name = "Bench" if proposed.action == "identify" else "Campaign"
    return page(request, View(name, campaign.confirmation(proposed, plan, site.settings.bench)))


async def _start(request: Request) -> Response:
    started = await site_of(request).commands.confirm((await form_of(request)).get("id", ""))
    return RedirectResponse("/" if started.action == "identify" else "/campaign", 303)


ROUTES = [
    Route("/", _bench),
    Route("/campaign", _campaign),
    Route("/campaign/plan", _plan),
    Route("/live", _frame_live),
    Route("/live/bench", _bench_live),
    Route("/live/campaign", _campaign_live),
    Route("/abort", _abort, methods=["POST"]),
    Route("/pause", _pause, methods=["POST"]),
    Route("/confirm", _confirm, methods=["POST"]),
    Route("/start", _start, methods=["POST"]),
]
