"""Starts a run, proof or campaign on a running daemon, and follows it to its end.

Progress goes to standard error.
"""

import asyncio
import contextlib
import sys
from collections.abc import Awaitable, Callable, Sequence
from typing import Any, TypeVar

from mixid.campaign.records import CampaignProgress
from mixid.campaign.route import name
from mixid.cli import EXIT_DONE, EXIT_NOT_CONVERGED, warn
from mixid.cli.client import Client
from mixid.cli.streams import printable_json
from mixid.cli.terminal import ProgressBar
from mixid.daemon.messages import Action, Progress
from mixid.results.proof import Proof
from mixid.results.result import Result
from mixid.settings import Settings
from mixid_drivers.errors import InputError
from mixid_drivers.text import printable

_STEPS_WITHOUT_TERMINAL = 5

T = TypeVar("T")


async def identify(settings: Settings, *, quiet: bool = False) -> list[Result]:
    """Run an identification: a result per bank, none if refused. Cancelling it aborts the run."""
    return await _start_and_follow(settings, "identify", Client.outcomes, quiet) or []


async def prove(
    settings: Settings, run_id: str | None, *, keep: bool, quiet: bool = False
) -> Proof | None:
    """Run a proof: its outcome, or None if refused. Cancelling it aborts the proof."""
    return await _start_and_follow(settings, "prove", Client.proof, quiet, run_id=run_id, keep=keep)


async def _start_and_follow(
    settings: Settings,
    action: Action,
    follow: Callable[[Client, str, Callable[[Progress], None]], Awaitable[T]],
    quiet: bool,
    **keys: Any,
) -> T | None:
    async with Client(settings) as client:
        await client.status()
        try:
            reply = await client.ask(action, **keys)
            if not (reply.accepted and reply.run_id):
                warn(f"refused: {reply.reason}")
                return None
            with contextlib.closing(_Display(quiet)) as display:
                return await follow(client, reply.run_id, display.show_run)
        except asyncio.CancelledError:
            try:
                await client.ask("abort")
                warn("interrupted; the run is aborted")
            except InputError as error:
                warn(f"interrupted, but the run may go on: {error}")
            raise


def exit_status(results: Sequence[Result]) -> int:
    """0 only if there are results and all converged."""
    converged = results and all(result.status == "converged" for result in results)
    return EXIT_DONE if converged else EXIT_NOT_CONVERGED


class _Display:
    """Shows progress: as a bar on a terminal, else as one line per step unless `quiet`."""

    def __init__(self, quiet: bool) -> None:
        self._quiet = quiet
        self._shown: object = None
        self._bar = ProgressBar("{percentage:3.0f}%|{bar:16}| {desc}")

    def show(self, done: float, text: str, step: object) -> None:
        """Show the fraction done. Without a terminal, print a line only if `step` has changed."""
        self._bar.show(done, text)
        if not self._bar.is_drawn and not self._quiet and step != self._shown:
            print(f"{done:4.0%}  {printable(text)}", file=sys.stderr)
        self._shown = step

    def show_run(self, progress: Progress) -> None:
        done = progress.fraction_done or 0.0
        self.show(
            done, _describe_run(progress), (progress.phase, int(done * _STEPS_WITHOUT_TERMINAL))
        )

    def print(self, line: str) -> None:
        """Print a line on standard output without garbling the bar."""
        with self._bar.hidden():
            print(line, flush=True)

    def close(self) -> None:
        self._bar.close()


def _describe_run(progress: Progress) -> str:
    text = f"{progress.phase:<9}"
    for estimate in progress.estimates[:1]:
        tau, delay = estimate.parameters.tau_s, estimate.parameters.t_d
        text += (
            f"  bank {estimate.bank}: tau_s {tau.value * 1e3:.0f} ± {tau.std * 1e3:.0f} ms,"
            f" t_d {delay.value * 1e3:.1f} ± {delay.std * 1e3:.1f} ms"
        )
    return text.rstrip()


async def campaign(settings: Settings, action: Action | None, as_json: bool, **keys: Any) -> int:
    """Send a campaign command, or none, and follow the campaign. Returns the exit status.

    Cancelling it pauses a campaign that it has started or resumed.
    """
    async with Client(settings) as client:
        await client.status()
        try:
            if action and not (reply := await client.ask(action, **keys)).accepted:
                warn(f"refused: {reply.reason}")
                return EXIT_NOT_CONVERGED
            # The daemon publishes its new status before the reply, so `last_status` is current.
            if not (client.last_status and (campaign := client.last_status.campaign)):
                warn("this bench has had no campaign; start one with --speeds and --loads")
                return EXIT_NOT_CONVERGED
            with contextlib.closing(_Display(quiet=False)) as display:
                end = await client.campaign(
                    campaign.id,
                    lambda progress: _show_campaign(display, progress),
                    lambda result: _print_result(display, result, as_json),
                )
        except asyncio.CancelledError:
            if action in ("campaign", "resume"):
                await _pause(client)
            raise
    print(printable(f"Campaign {end.id}: {describe_campaign(end)}"), file=sys.stderr)
    is_complete = end.converged == end.points
    return EXIT_DONE if is_complete or action == "pause" else EXIT_NOT_CONVERGED


def describe_campaign(progress: CampaignProgress) -> str:
    """A campaign's progress in one line."""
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


def _show_campaign(display: _Display, progress: CampaignProgress) -> None:
    if progress.state == "running":
        done = progress.converged + progress.failed
        display.show(done / progress.points, describe_campaign(progress), (done, progress.attempt))


def _print_result(display: _Display, result: Result, as_json: bool) -> None:
    if as_json:
        display.print(printable_json(result.model_dump_json()))
    elif point := result.set_point:
        verdict = f"{result.status.replace('_', ' ')}. {result.reason or ''}".rstrip()
        again = ", estimated again" if result.supersedes else ""
        where = name((point.speed_rpm, point.load_pct))
        display.print(printable(f"{where}, bank {result.bank}{again}: {verdict}"))
