"""Who may open the page, and what keeps other sites from using it through a browser."""

import base64
import hashlib
import ipaddress
import os
import secrets
import socket
from typing import NamedTuple, Self
from urllib.parse import urlsplit

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import PlainTextResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from mixid.report.elements import SHADES
from mixid.settings.web import WebSettings
from mixid_drivers.errors import InputError

PASSWORD_VARIABLE = "MIXID_WEB_PASSWORD"
MIN_PASSWORD_LENGTH = 12
"""Too long to guess. A lock-out after wrong tries would let anybody lock the Abort button."""

_SHADE_HASHES = " ".join(
    f"'sha256-{base64.b64encode(hashlib.sha256(style.encode()).digest()).decode()}'"
    for style in SHADES
)
_HEADERS = {
    # The only inline styles are the shades of the report's tables.
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; connect-src 'self';"
    f" img-src 'self'; style-src 'self' 'unsafe-hashes' {_SHADE_HASHES};"
    " form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


class Access(NamedTuple):
    """The rules for one server."""

    names: frozenset[str]
    login: bytes | None
    """User name and password, as HTTP's basic authentication joins them."""

    @classmethod
    def of(cls, web: WebSettings, address: str) -> Self:
        """For a server on that IP address. Raises InputError if a login is needed and lacking."""
        password = os.environ.get(PASSWORD_VARIABLE)
        is_local = ipaddress.ip_address(address).is_loopback
        if not password and (web.names or not is_local):
            cause = "web.names" if is_local else f"web.host = {web.host!r}"
            raise InputError(
                f"{cause} opens the page to other computers, so it needs a login;"
                f" put a password into the environment variable {PASSWORD_VARIABLE}"
            )
        if password and len(password) < MIN_PASSWORD_LENGTH:
            raise InputError(
                f"{PASSWORD_VARIABLE} is easily guessed; give it at least"
                f" {MIN_PASSWORD_LENGTH} characters"
            )
        names = ["localhost", web.host, *web.names, *[socket.gethostname()] * (not is_local)]
        login = f"{web.username}:{password}".encode(errors="surrogateescape") if password else None
        return cls(frozenset(name.lower() for name in names), login)

    def refusal(self, method: str, headers: Headers) -> Response | None:
        """The answer to a request that must not reach the page."""
        host = headers.get("host", "").lower()
        if not self._is_own(host):
            return PlainTextResponse("mixid does not go by this name. Add it to web.names.", 400)
        origin = headers.get("origin")
        may_lack_origin = origin is None and method in ("GET", "HEAD")
        if not may_lack_origin and origin not in (f"http://{host}", f"https://{host}"):
            return PlainTextResponse("mixid takes requests only from its own page.", 403)
        if self.login and not secrets.compare_digest(_login_in(headers), self.login):
            challenge = {"WWW-Authenticate": 'Basic realm="mixid", charset="UTF-8"'}
            return PlainTextResponse("Log in to see this bench.", 401, challenge)
        return None

    def _is_own(self, host: str) -> bool:
        """Another site can point its own name at this computer, but cannot own an address.

        The port is free, since a tunnel or a container changes it.
        """
        try:
            name = urlsplit(f"//{host}").hostname or ""
            return name in self.names or ipaddress.ip_address(name).is_loopback or bool(self.login)
        except ValueError:
            return False


def _login_in(headers: Headers) -> bytes:
    scheme, _, encoded = headers.get("authorization", "").partition(" ")
    try:
        return base64.b64decode(encoded) if scheme.lower() == "basic" else b""
    except ValueError:
        return b""


def guarded(app: ASGIApp, access: Access) -> ASGIApp:
    """The application behind the rules, with the headers that confine a browser."""

    async def serve(scope: Scope, receive: Receive, send: Send) -> None:
        async def send_confined(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        is_request = scope["type"] != "lifespan"
        refusal = access.refusal(scope["method"], Headers(scope=scope)) if is_request else None
        await (refusal or app)(scope, receive, send_confined)

    return serve
