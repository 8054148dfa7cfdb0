"""Aborts a daemon's run: directly on the daemon's computer, else through the broker."""

import asyncio
import contextlib
import sys
import threading
from collections.abc import Awaitable, Callable
from concurrent.futures import Future
from pathlib import Path
from typing import NamedTuple

from pydantic import ValidationError

from mixid.remote import client
from mixid.remote.abort_address import ABORT, addresses
from mixid.remote.messages import Reply, Status
from mixid.settings import Settings, load_settings
from mixid.settings.load import read_toml
from mixid_drivers.errors import InputError

READ_S = 2.0
"""How long an abort waits for the settings file."""


class Aborted(NamedTuple):
    """The daemon's reply, and its status once the run has ended or the ECU is in doubt."""

    reply: Reply
    status: Status


def settings_for_abort(config: str | None) -> Settings | InputError:
    """Settings that name the bench and its broker, or why there are none."""
    found = Future[Settings | InputError]()

    def read() -> None:
        try:
            found.set_result(load_settings(config))
        except InputError as error:
            found.set_result(_bench_and_broker(Path(config or "")) or error)
        except Exception as error:
            found.set_exception(error)

    threading.Thread(target=read, name="settings", daemon=True).start()
    try:
        return found.result(READ_S)
    except TimeoutError:
        return InputError(f"{config}: cannot read the settings in {READ_S:g} s; check the disk")


def _bench_and_broker(path: Path) -> Settings | None:
    """Both must be written out: a default in place of a misspelt key may mean another bench."""
    with contextlib.suppress(InputError, ValidationError, KeyError):
        table = read_toml(path, "settings")
        sound = {key: table[key] for key in ("bench", "mqtt")}
        if isinstance(sound["mqtt"], dict) and "host" in sound["mqtt"]:
            return Settings.model_validate(sound, context={"folder": path.absolute().parent})
    return None


async def abort(
    config: str | None, settings: Settings | InputError, until_verified: bool = True
) -> Aborted:
    """Abort, and wait for the run's end. Raises InputError if no daemon answers.

    Without `until_verified` it waits only for the release.
    """
    if isinstance(settings, InputError):
        if aborted := await abort_directly(config, None, until_verified):
            return aborted
        raise InputError(f"{settings}; and no daemon on this computer answers for that file")
    if aborted := await abort_directly(config, settings, until_verified):
        return aborted
    async with client.Client(settings) as daemon:
        reply = await daemon.ask("abort")
        status = daemon.last_status or await daemon.status()
        return Aborted(reply, await _end_of_run(status, daemon.status, until_verified))


async def abort_directly(
    config: str | None, settings: Settings | None, until_verified: bool
) -> Aborted | None:
    """As `abort`, but with no broker. None if no daemon on this computer sees it through."""
    for address in addresses(config, settings) if sys.platform == "linux" else ():
        try:
            reader, writer = await asyncio.open_unix_connection(address)
        except OSError:
            continue
        with contextlib.closing(writer), contextlib.suppress(OSError, ValueError):
            writer.write(ABORT)
            return await _hear_out(reader, until_verified)
        break  # This was the daemon, and a later address may be another's.
    return None


async def _hear_out(reader: asyncio.StreamReader, until_verified: bool) -> Aborted:
    async def line() -> bytes:
        async with asyncio.timeout(client.PATIENCE_S):
            return await reader.readline()

    async def status() -> Status:
        return Status.model_validate_json(await line())

    reply = Reply.model_validate_json(await line())
    return Aborted(reply, await _end_of_run(await status(), status, until_verified))


async def _end_of_run(
    status: Status, next_status: Callable[[], Awaitable[Status]], until_verified: bool
) -> Status:
    run_id = status.run_id
    last_states = ("fault",) if until_verified else ("fault", "verifying")
    while run_id and status.run_id == run_id:
        if status.listen_only or status.ecu_unattended or status.state in last_states:
            break
        status = await next_status()
    return status
