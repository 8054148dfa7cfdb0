"""The addresses that show and amend results. All their work is in a thread or another process."""

import contextlib
import functools
from collections.abc import Hashable
from typing import NamedTuple
from urllib.parse import urlencode

import htpy as h
from starlette.requests import Request
from starlette.responses import FileResponse, RedirectResponse, Response
from starlette.routing import Route

from mixid.maps.tries import repeated
from mixid.results.listing import Entry
from mixid.web import products
from mixid.web.campaign_map import campaigns_of
from mixid.web.queries import wanted
from mixid.web.responses import (
    NOT_YET,
    form_of,
    page,
    page_from_disk,
    product_of,
    site_of,
    still_reading,
)
from mixid.web.site import Site
from mixid.web.views import results
from mixid.web.views.calibration import DOWNLOADS, subject_form
from mixid.web.views.frame import View, problem
from mixid_drivers.errors import InputError


def _comparable(site: Site, campaigns: dict[str, str]) -> dict[str, str]:
    files = site.source.files
    return {name: name for name in reversed(files) if len(files) > 1} | campaigns


async def _results(request: Request) -> Response:
    site, fields = site_of(request), dict(request.query_params)

    def listing(everything: list[Entry]) -> h.Node:
        chosen = wanted(fields)
        if chosen.campaign:  # Only its own tries make a failed one good, as in `mixid results`.
            own = [entry for entry in everything if entry.command_id == chosen.campaign]
            made_good = repeated(own)
            everything = [it.model_copy(update={"is_repeated": it.id in made_good}) for it in own]
        entries = [entry for entry in everything if chosen.admits(entry)]
        return results.listing(entries, site.archive.outcomes, fields)

    def draw() -> h.Node:
        everything = site.listing.entries()
        campaigns = results.campaign_names(campaigns_of(everything))
        try:
            found = listing(everything)
        except InputError as error:
            found = problem(str(error))
        comparing = results.comparison_form(fields, _comparable(site, campaigns))
        return h.div(".stack")[results.filter_form(fields, campaigns), comparing, found]

    return await page_from_disk(request, "Results", draw)


async def _run(request: Request) -> Response:
    archive, run_id = site_of(request).archive, request.query_params.get("id", "")
    return await page_from_disk(request, "Results", lambda: results.run_view(archive.run(run_id)))


async def _amend(request: Request) -> Response:
    site, fields = site_of(request), await form_of(request)
    run_id, text = fields.get("id", ""), fields.get("text", "")
    changes = {
        "exclude": functools.partial(site.archive.exclude, run_id, text),
        "include": functools.partial(site.archive.include, run_id),
        "comment": functools.partial(site.archive.comment, run_id, text),
    }
    if not (change := changes.get(fields.get("action", ""))):
        raise InputError("A run can be excluded, included or commented on.")
    await site.reader.change(change)
    return RedirectResponse(f"/run?{urlencode({'id': run_id})}", 303)


class _Survey(NamedTuple):
    """What a job's key is made from, so that it is done again when its input changes."""

    campaigns: dict[str, str]
    """Their names, by id."""
    versions: dict[str | None, int]
    """Of each campaign's results, and under None of all."""
    rest: Hashable
    """That of the proofs, and of the files with the present tables."""


def _survey(site: Site) -> _Survey:
    def version(entries: list[Entry]) -> int:
        return hash(tuple((it.id, it.excluded, it.comment) for it in entries))

    entries, settings = site.listing.entries(), site.settings
    groups: dict[str | None, list[Entry]] = {}
    for entry in entries:
        groups.setdefault(entry.campaign, []).append(entry)
    rest = [version(site.archive.entries(proofs=True))]
    for path in (settings.calibration.dataset, settings.calibration.a2l, settings.xcp.a2l):
        with contextlib.suppress(OSError):
            rest.append(path.stat().st_mtime_ns if path else 0)
    versions = {name: version(group) for name, group in (groups | {None: entries}).items()}
    return _Survey(results.campaign_names(campaigns_of(entries)), versions, tuple(rest))


async def _compare(request: Request) -> Response:
    site, fields = site_of(request), request.query_params
    if (survey := await site.reader.read("survey", lambda: _survey(site))) is None:
        return still_reading(request, "Results")
    sets, a, b = _comparable(site, survey.campaigns), fields.get("a", ""), fields.get("b", "")
    if a == b or not {a, b} <= sets.keys():
        found = problem("Choose two different campaigns or files.")
    else:
        key = a, b, *(survey.versions.get(name, survey.versions[None]) for name in (a, b))
        job = site.jobs.start(key, "Comparing", products.comparison, (site.source, a, b))
        found = h.div(".card.paper")[product_of(job)]
    content = h.div(".stack.narrow-page")[results.comparison_form(fields, sets), found]
    return page(request, View("Results", content))


async def _calibration(request: Request) -> Response:
    """Only a POST may connect to the ECU, which would oust a calibration tool."""
    site, is_post = site_of(request), request.method == "POST"
    fields = await form_of(request) if is_post else request.query_params
    if (survey := await site.reader.read("survey", lambda: _survey(site))) is None:
        return still_reading(request, "Calibration")
    latest = None if site.source.files else next(iter(survey.campaigns), None)
    campaign = fields.get("campaign", None if is_post else latest) or None
    if campaign not in survey.versions:
        raise InputError(f"No result is of campaign {campaign}.")
    key = campaign, survey.versions[campaign], survey.rest
    needs_ecu = bool(site.settings.calibration.strategy) and not site.settings.calibration.dataset
    if is_post:
        site.jobs.forget(key)
    subject = products.Subject(site.source, campaign, may_fit=is_post or not needs_ecu)
    job = site.jobs.start(key, "Working out the calibration", products.calibration, subject)
    if is_post:
        return RedirectResponse(f"/calibration?{urlencode({'campaign': campaign or ''})}", 303)
    content = h.div(".stack.narrow-page")[
        subject_form(survey.campaigns, campaign, needs_ecu), h.div(".card.paper")[product_of(job)]
    ]
    return page(request, View("Calibration", content))


async def _job(request: Request) -> Response:
    job = site_of(request).jobs.named(request.path_params["job"])
    return page(request, View("Results", product_of(job)), 200 if job.is_over else NOT_YET)


async def _download(request: Request) -> Response:
    """The page's script asks with HEAD until the file is made."""
    jobs, name = site_of(request).jobs, request.path_params["name"]
    origin = jobs.named(request.path_params["job"])
    if name not in DOWNLOADS or not origin.product:
        raise InputError("There is no such download. Open the view again.")
    key = origin.id, name
    job = jobs.start(key, name, products.download, (origin.folder, name), again=False)
    if job.product:
        return FileResponse(job.product, filename=name)
    if job.error:
        if request.method == "GET":  # It has been seen now, and the next click tries again.
            jobs.forget(key)
        raise InputError(job.error)
    response = page(request, View("Calibration", h.p(".pending")[f"Making {name}…"]), NOT_YET)
    response.headers["Refresh"] = response.headers["Retry-After"] = "2"
    return response


ROUTES = [
    Route("/results", _results),
    Route("/run", _run),
    Route("/run", _amend, methods=["POST"]),
    Route("/compare", _compare),
    Route("/calibration", _calibration, methods=["GET", "POST"]),
    Route("/jobs/{job}", _job),
    Route("/jobs/{job}/{name}", _download),
]
