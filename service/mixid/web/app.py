"""The application: its addresses, its own files, and the page for a refusal."""

from importlib import resources

from starlette.applications import Starlette
from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response
from starlette.routing import Route

from mixid.web import archive_routes, live_routes
from mixid.web.responses import page
from mixid.web.site import Site
from mixid.web.views.frame import VIEWS, View, problem
from mixid_drivers.errors import InputError

_FILES = {
    "mixid.report": {"style.css": "text/css"},
    "mixid.web": {
        "page.css": "text/css",
        "page.js": "text/javascript",
        "icon.svg": "image/svg+xml",
    },
}
"""With their types, since Windows takes those from its registry, where they may be wrong."""


def application(site: Site) -> Starlette:
    """It follows the daemon while it is served."""
    files = [_file(home, *each) for home, types in _FILES.items() for each in types.items()]
    app = Starlette(
        routes=[*live_routes.ROUTES, *archive_routes.ROUTES, *files],
        exception_handlers={InputError: _refusal, ClientDisconnect: _refusal},
        lifespan=site.running,
    )
    app.state.site = site
    return app


def _file(package: str, name: str, media_type: str) -> Route:
    """From memory, so that no disk stands between a reload and the Abort button."""
    content = resources.files(package).joinpath(name).read_bytes()

    async def serve(_: Request) -> Response:
        return Response(content, media_type=media_type)

    return Route(f"/static/{name}", serve)


async def _refusal(request: Request, error: Exception) -> Response:
    """A view that has nothing to show yet, as before the first run, is no bad request."""
    name = next((name for name, path in VIEWS.items() if path == request.url.path), "")
    return page(
        request, View(name, problem(str(error))), 200 if name and request.method == "GET" else 400
    )
