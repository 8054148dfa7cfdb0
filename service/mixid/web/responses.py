"""Between HTTP and the views: forms in, and whole pages or their parts out."""

import time
from collections.abc import Callable
from typing import Any
from urllib.parse import parse_qsl

import htpy as h
from starlette.requests import Request
from starlette.responses import HTMLResponse, JSONResponse, Response

from mixid.web.jobs import Job
from mixid.web.queries import Fields
from mixid.web.site import Site
from mixid.web.views.frame import Regions, View, document, frame_regions, markup, pending, problem
from mixid_drivers.errors import InputError

MAX_FORM_BYTES = 64 * 1024
NOT_YET = 202


def site_of(request: Request) -> Site:
    """The parts that all requests share."""
    site: Site = request.app.state.site
    return site


async def form_of(request: Request) -> Fields:
    """Raises InputError."""
    body = b""
    async for chunk in request.stream():
        if len(body := body + chunk) > MAX_FORM_BYTES:
            raise InputError(f"The form is over {MAX_FORM_BYTES >> 10} KiB. Shorten its texts.")
    return dict(parse_qsl(body.decode(errors="replace")))


def page(request: Request, view: View, status: int = 200) -> Response:
    """The page's script asks for the content alone."""
    if "x-part" in request.headers:
        return HTMLResponse(markup(view.content), status)
    site = site_of(request)
    return HTMLResponse(markup(document(site.settings.bench, view, _frame(site))), status)


def live(request: Request, regions: Regions) -> Response:
    """A view's regions and the frame's, for the page's script."""
    both = _frame(site_of(request)) | regions
    return JSONResponse({name: markup(node) for name, node in both.items()})


async def page_from_disk(request: Request, name: str, draw: Callable[[], h.Node]) -> Response:
    """A view that is drawn in the reader's thread."""
    content = await site_of(request).reader.read(str(request.url), lambda: markup(draw()))
    return still_reading(request, name) if content is None else page(request, View(name, content))


def still_reading(request: Request, name: str) -> Response:
    """A page that asks again by itself."""
    url = f"{request.url.path}?{request.url.query}"
    return page(request, View(name, pending("Reading the results", url)), NOT_YET)


def product_of(job: Job[Any]) -> h.Node:
    """Of a job that makes a part of a page, or its place until it is done."""
    if job.error:
        return problem(job.error)
    return job.product or pending(job.title, f"/jobs/{job.id}")


def _frame(site: Site) -> Regions:
    now_s = time.monotonic()
    return frame_regions(site.watch.status(now_s), site.watch.alarm(now_s))
