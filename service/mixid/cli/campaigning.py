"""A campaign on a running daemon, with its progress on standard error."""

import asyncio
import contextlib
import sys
from typing import Any

from mixid.campaign.plan import name
from mixid.campaign.records import CampaignProgress
from mixid.cli import EXIT_DONE, EXIT_NOT_CONVERGED, warn
from mixid.cli.remote import Display
from mixid.daemon.client import Client
from mixid.daemon.messages import Action
from mixid.results.result import Result
from mixid.settings import Settings
from mixid_drivers.errors import InputError
from mixid_drivers.text import printable


async def command(settings: Settings, action: Action | None, as_json: bool, **keys: Any) -> int:
    """Send a command, or with None only watch. Cancelling it pauses what it has set going."""
    async with Client(settings) as client:
        await client.status()
        try:
            if action and not (reply := await client.ask(action, **keys)).accepted:
                warn(f"refused: {reply.reason}")
                return EXIT_NOT_CONVERGED
            # A reply follows a status that shows its effect.
            if not (client.last_status and (campaign := client.last_status.campaign)):
                warn("this bench has had no campaign; start one with --speeds and --loads")
                return EXIT_NOT_CONVERGED
            with contextlib.closing(Display(quiet=False)) as display:
                end = await client.campaign(
                    campaign.id,
                    lambda progress: _show(display, progress),
                    lambda result: _print(display, result, as_json),
                )
        except asyncio.CancelledError:
            if action in ("campaign", "resume"):
                await _pause(client)
            raise
    print(printable(f"Campaign {end.id}: {describe(end)}"), file=sys.stderr)
    is_complete = end.converged == end.points
    return EXIT_DONE if is_complete or action == "pause" else EXIT_NOT_CONVERGED


def describe(progress: CampaignProgress) -> str:
    """In one line."""
    parts = [progress.state, f"{progress.converged} of {progress.points} points converged"]
    if progress.failed:
        parts.append(f"{progress.failed} failed")
    if progress.time_left_s is not None:
        parts.append(f"about {max(round(progress.time_left_s / 60), 1)} min left")
    if progress.state == "running" and progress.speed_rpm and progress.load_pct:
        again = " again" if progress.attempt != 1 else ""
        parts.append(f"now {name((progress.speed_rpm, progress.load_pct))}{again}")
    return ", ".join(parts) + (f". {progress.reason}" if progress.reason else "")


async def _pause(client: Client) -> None:
    try:
        if (await client.ask("pause")).accepted:
            warn("interrupted; go on with `mixid campaign resume`, or end it with `mixid abort`")
    except InputError as error:
        warn(f"interrupted, but the campaign may go on: {error}")


def _show(display: Display, progress: CampaignProgress) -> None:
    if progress.state == "running":
        done = progress.converged + progress.failed
        display.show(done / progress.points, describe(progress), (done, progress.attempt))


def _print(display: Display, result: Result, as_json: bool) -> None:
    if as_json:
        display.print(result.model_dump_json())
    elif point := result.set_point:
        verdict = f"{result.status.replace('_', ' ')}. {result.reason or ''}".rstrip()
        where = name((point.speed_rpm, point.load_pct))
        display.print(printable(f"{where}, bank {result.bank}: {verdict}"))
