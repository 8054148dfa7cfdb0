"""Opens the port, and serves the page on it."""

import gc
import ipaddress
import logging
import socket
import sys
from collections.abc import Callable, Sequence

import uvicorn
from starlette.types import ASGIApp

from mixid.settings import Settings
from mixid.settings.web import WebSettings
from mixid.web.access import Access, guarded
from mixid.web.app import application
from mixid.web.site import Site
from mixid_drivers import mqtt
from mixid_drivers.errors import InputError

_SWITCH_INTERVAL_S = 0.001
"""How long the thread that reads results may hold the GIL while an abort waits."""
_FINISH_S = 3

log = logging.getLogger(__name__)


def serve(
    settings: Settings, config: str | None, files: Sequence[str], announce: Callable[[str], object]
) -> None:
    """Until Ctrl-C or SIGTERM. `announce` gets the page's address. Raises InputError."""
    web = settings.web
    family, address = _resolved(web)
    access = Access.of(web, address)
    server = _server(guarded(application(Site(settings, config, files)), access), web)
    try:
        listener = socket.create_server((address, web.port), family=family)
    except OSError as error:
        raise InputError(
            f"cannot listen on {web.host}, port {web.port}: {error.strerror};"
            " check web.host, or choose another --port"
        ) from None
    with listener:
        gc.freeze()  # so that a long list of results does not make the collector scan the modules
        sys.setswitchinterval(_SWITCH_INTERVAL_S)
        if not (web.cert_file or ipaddress.ip_address(address).is_loopback):
            log.warning(
                "mixid: with no web.cert_file, the password crosses the network unencrypted"
            )
        announce(_url(web, listener))
        mqtt.run(server.serve([listener]))


def _resolved(web: WebSettings) -> tuple[socket.AddressFamily, str]:
    """The one address that the host stands for, since that decides on the login. IPv4 is first."""
    try:
        family, *_, place = min(socket.getaddrinfo(web.host, None, type=socket.SOCK_STREAM))
    except (OSError, UnicodeError):
        raise InputError(f"web.host = {web.host!r} is unknown; give an IP address") from None
    return family, str(place[0])


def _server(app: ASGIApp, web: WebSettings) -> uvicorn.Server:
    config = uvicorn.Config(
        app,
        ws="none",
        lifespan="on",
        log_config=None,
        access_log=False,
        proxy_headers=False,
        server_header=False,
        timeout_graceful_shutdown=_FINISH_S,
        ssl_certfile=web.cert_file,
        ssl_keyfile=web.key_file,
        ssl_keyfile_password=" ",  # so that OpenSSL does not ask for one on the terminal
    )
    try:
        config.load()
    except OSError as error:
        raise InputError(
            f"web.cert_file {web.cert_file} with key {web.key_file or 'in that file'}:"
            f" {error.strerror}; both must be PEM, and the key must have no passphrase"
        ) from None
    return uvicorn.Server(config)


def _url(web: WebSettings, listener: socket.socket) -> str:
    address, port, *_ = listener.getsockname()
    if address in ("0.0.0.0", "::"):
        address = web.names[0] if web.names else socket.gethostname()
    host = f"[{address}]" if ":" in address else address
    return f"http{'s' * bool(web.cert_file)}://{host}:{port}/"
