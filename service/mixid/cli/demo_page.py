"""The demo of the web page: a virtual campaign, and `mixid serve` in a process beside it."""

import asyncio
import contextlib
import multiprocessing
import os
import signal
import threading
import webbrowser
from collections.abc import AsyncIterator, Sequence
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess

from mixid.campaign.route import Point
from mixid.daemon.runtime import race, stop_on_signals, until
from mixid.remote.client import Client
from mixid.remote.messages import Status
from mixid.settings import Settings
from mixid.settings.web import WebSettings
from mixid_drivers.errors import InputError

_CAMPAIGN_ID = "demo"
_START_TRIES = 30
_BROWSER_VARIABLES = ("BROWSER", "DISPLAY", "WAYLAND_DISPLAY")
"""With none of them set, a browser would take over the terminal."""


async def show_campaign(
    settings: Settings, strategy: str, points: Sequence[Point], prove: bool
) -> None:
    """Until Ctrl-C or SIGTERM. With `prove`, proofs follow the campaign. Raises InputError."""
    # Here, since the page's process imports this module, and needs no estimator.
    from mixid.cli.demo import bench_with_tables

    settings = settings.model_copy(update={"web": WebSettings(port=0, allow_start=True)})
    async with bench_with_tables(settings, strategy) as settings:
        await race(_show(settings, points, prove), until(stop_on_signals().is_set, float("inf")))


async def _show(settings: Settings, points: Sequence[Point], prove: bool) -> None:
    async with Client(settings) as daemon:
        await _start(daemon, points)
        async with _page(settings) as (url, server):
            print(f"The page is at {url} (Ctrl+C stops)", flush=True)
            if any(map(os.environ.get, _BROWSER_VARIABLES)):
                threading.Thread(target=webbrowser.open, args=(url,), daemon=True).start()
            async for record, _ in daemon.messages():
                if not server.is_alive():
                    raise InputError("the page's process has ended")
                progress = record.campaign if isinstance(record, Status) else None
                if (
                    prove
                    and progress
                    and (progress.id, progress.state) == (_CAMPAIGN_ID, "finished")
                ):
                    await daemon.ask("campaign", f"{_CAMPAIGN_ID}-proofs", prove=True)
                    prove = False


async def _start(daemon: Client, points: Sequence[Point]) -> None:
    """The daemon refuses until it has found the virtual engine."""
    wanted = [{"speed_rpm": speed, "load_pct": load} for speed, load in points]
    for _ in range(_START_TRIES):
        await daemon.status()  # which comes once a second
        reply = await daemon.ask("campaign", _CAMPAIGN_ID, points=wanted, comment="Virtual engine")
        if reply.accepted:
            return
    raise InputError(f"the virtual campaign was refused: {reply.reason}")


@contextlib.asynccontextmanager
async def _page(settings: Settings) -> AsyncIterator[tuple[str, BaseProcess]]:
    """Its address and its process."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    server = context.Process(target=_serve, args=(settings, theirs), name="page")
    server.start()
    theirs.close()
    try:
        yield await asyncio.to_thread(_address, ours), server
    finally:
        server.terminate()
        await asyncio.to_thread(server.join)


def _address(pipe: Connection) -> str:
    try:
        answer: str | InputError = pipe.recv()
    except EOFError:
        answer = InputError("the page's process has ended")
    if isinstance(answer, InputError):
        raise answer
    return answer


def _serve(settings: Settings, demo: Connection) -> None:
    """In the page's process, which ends with the demo, even if that is killed."""
    from mixid.web.server import serve

    def end_with_the_demo() -> None:
        with contextlib.suppress(EOFError, OSError):
            demo.recv()
        os.kill(os.getpid(), signal.SIGTERM)

    os.setsid()  # Ctrl-C is the demo's, which ends its parts in order.
    threading.Thread(target=end_with_the_demo, daemon=True).start()
    try:
        serve(settings, None, (), demo.send)
    except InputError as error:
        demo.send(error)
