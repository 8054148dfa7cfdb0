"""Starts a run, proof or campaign on a running daemon, and follows it to its end.

Progress goes to standard error.
"""

import asyncio
import contextlib
import sys
from collections.abc import Awaitable, Callable, Sequence
from typing import Any, TypeVar

from tqdm import tqdm

from mixid.campaign.records import CampaignProgress
from mixid.campaign.route import name
from mixid.cli import EXIT_DONE, EXIT_NOT_CONVERGED, warn
from mixid.cli.streams import printable_json
from mixid.cli.terminal import format_proofs
from mixid.maps.tries import repeated
from mixid.remote.aborting import abort, abort_directly
from mixid.remote.client import Client
from mixid.remote.messages import OFFLINE, Action, Progress, Status
from mixid.remote.stored import stored_proofs
from mixid.results.folders import folder_to_read
from mixid.results.load import current
from mixid.results.proof import Proof
from mixid.results.result import Result
from mixid.settings import Settings
from mixid_drivers.errors import InputError
from mixid_drivers.text import printable

_STEPS_WITHOUT_TERMINAL = 5

T = TypeVar("T")


async def identify(
    settings: Settings,
    config: str | None = None,
    *,
    quiet: bool = False,
    comment: str | None = None,
) -> tuple[list[Result], bool]:
    """Run an identification: a result per bank, none if refused, and whether the ECU is released.

    Cancelling it aborts the run. `config` is the settings' file, which helps to find the daemon.
    """
    results, is_released = await _start_and_follow(
        settings, config, "identify", Client.outcomes, quiet, comment=comment
    )
    return results or [], is_released


async def prove(
    settings: Settings, config: str | None, run_id: str | None, *, keep: bool, quiet: bool = False
) -> tuple[Proof | None, bool]:
    """Run a proof in the same way. Its outcome is None if it is refused."""
    return await _start_and_follow(
        settings, config, "prove", Client.proof, quiet, run_id=run_id, keep=keep
    )


async def _start_and_follow(
    settings: Settings,
    config: str | None,
    action: Action,
    follow: Callable[[Client, str, Callable[[Progress], None]], Awaitable[T]],
    quiet: bool,
    **keys: Any,
) -> tuple[T | None, bool]:
    async with Client(settings) as client:
        display = await _display_for(client, quiet)
        try:
            with contextlib.closing(display):
                reply = await client.ask(action, **keys)
                if not (reply.accepted and reply.run_id):
                    warn(f"refused: {reply.reason}")
                    return None, not display.alarm
                return await follow(client, reply.run_id, display.show_run), not display.alarm
        except asyncio.CancelledError:
            await _abort_run(settings, config)
            raise


async def _abort_run(settings: Settings, config: str | None) -> None:
    try:
        _, status = await abort(config, settings, until_verified=False)
        warn(f"interrupted; {alarm_in(status) or 'the run is aborted'}")
    except InputError as error:
        warn(f"interrupted, but the run may go on: {error}")


def alarm_in(status: Status) -> str | None:
    """What to tell the user if the ECU may hold a run's values that no run watches."""
    if status.ecu_unattended:
        return "the ECU may hold a run's values, and mixid cannot reach it; stop the engine now"
    if status.state == "fault":
        return "the ECU has not confirmed the release; check the engine, the ECU and the bus now"
    if status.state == OFFLINE:
        return "the daemon is offline, and the ECU may hold a run's values; stop the engine now"
    return None


def exit_status(results: Sequence[Result]) -> int:
    """0 only if there are results and all converged."""
    converged = results and all(result.status == "converged" for result in results)
    return EXIT_DONE if converged else EXIT_NOT_CONVERGED


class _Display:
    """Shows progress: as a bar on a terminal, else as one line per step unless `quiet`."""

    def __init__(self, quiet: bool) -> None:
        self._quiet = quiet
        self._shown: object = None
        self._bar = tqdm(
            total=1, bar_format="{percentage:3.0f}%|{bar:16}| {desc}", leave=False, disable=None
        )
        self.alarm: str | None = None

    def show_alarm(self, status: Status) -> None:
        """Say when an alarm begins, changes or ends, even if `quiet`."""
        if (alarm := alarm_in(status)) != self.alarm:
            with tqdm.external_write_mode():
                warn(alarm or f"that alarm is over; the state is now {status.state}")
        self.alarm = alarm

    def show(self, done: float, text: str, step: object) -> None:
        """Show the fraction done. Without a terminal, print a line only if `step` has changed."""
        if not self._bar.disable:
            self._bar.n = done
            self._bar.set_description_str(printable(text))
        elif not self._quiet and step != self._shown:
            print(f"{done:4.0%}  {printable(text)}", file=sys.stderr)
        self._shown = step

    def show_run(self, progress: Progress) -> None:
        done = progress.fraction_done or 0.0
        self.show(
            done, _describe_run(progress), (progress.phase, int(done * _STEPS_WITHOUT_TERMINAL))
        )

    def print(self, line: str) -> None:
        """Print a line on standard output without garbling the bar."""
        with tqdm.external_write_mode():
            print(line, flush=True)

    def close(self) -> None:
        self._bar.close()


async def _display_for(client: Client, quiet: bool) -> _Display:
    """Wait for the daemon's status, and show its alarms from then on."""
    status, display = await client.status(), _Display(quiet)
    display.show_alarm(status)
    client.on_status = display.show_alarm
    return display


def _describe_run(progress: Progress) -> str:
    text = f"{progress.phase:<9}"
    for estimate in progress.estimates[:1]:
        tau, delay = estimate.parameters.tau_s, estimate.parameters.t_d
        text += f"  bank {estimate.bank}:"
        if tau.value is not None:
            text += f" tau_s {tau.value * 1e3:.0f} ± {tau.std * 1e3:.0f} ms,"
        text += f" t_d {delay.value * 1e3:.1f} ± {delay.std * 1e3:.1f} ms"
    return text.rstrip()


async def campaign(
    settings: Settings, config: str | None, action: Action | None, as_json: bool, **keys: Any
) -> int:
    """Send a campaign command, or none, and follow the campaign. Returns the exit status.

    Cancelling it pauses a campaign that it has started or resumed.
    """
    proofs: list[Proof] = []
    results: list[Result] = []

    def show(outcome: Result | Proof) -> None:
        if isinstance(outcome, Proof):
            proofs.append(outcome)
        else:
            results.append(outcome)
        if as_json:
            display.print(printable_json(outcome.model_dump_json()))
        elif outcome.set_point:
            display.print(printable(describe_outcome(outcome, results)))

    async with Client(settings) as client:
        display = await _display_for(client, quiet=False)
        try:
            with contextlib.closing(display):
                if action and not (reply := await client.ask(action, **keys)).accepted:
                    warn(f"refused: {reply.reason}")
                    return EXIT_NOT_CONVERGED
                # The daemon publishes its new status before the reply, so this one is current.
                if not (client.last_status and (campaign := client.last_status.campaign)):
                    warn("this bench has had no campaign; start one with --speeds and --loads")
                    return EXIT_NOT_CONVERGED
                end = await client.campaign(
                    campaign.id, lambda progress: _show_campaign(display, progress), show
                )
        except asyncio.CancelledError:
            if action in ("campaign", "resume"):
                await _pause(settings, config, client)
            raise
    if end.verdicts and not as_json:
        print(format_proofs([*stored_proofs(folder_to_read(settings), end.id), *proofs]))
    print(printable(f"Campaign {end.id}: {describe_campaign(end)}"), file=sys.stderr)
    # As for one proof, a remark means that something did not go as asked.
    has_flaw = "worse" in (end.verdicts or ()) or any(
        proof.reason for proof in proofs if proof.status != "aborted"
    )
    is_done = (end.converged == end.points and not has_flaw) or action == "pause"
    return EXIT_DONE if is_done and not display.alarm else EXIT_NOT_CONVERGED


def describe_campaign(progress: CampaignProgress) -> str:
    """A campaign's progress in one line."""
    done = "converged" if progress.verdicts is None else "proved"
    parts = [progress.state, f"{progress.converged} of {progress.points} points {done}"]
    parts += [
        f"{n} {verdict.replace('_', ' ')}" for verdict, n in (progress.verdicts or {}).items()
    ]
    if progress.failed:
        parts.append(f"{progress.failed} failed")
    if progress.time_left_s is not None:
        parts.append(f"about {max(round(progress.time_left_s / 60), 1)} min left")
    if progress.state == "running" and progress.speed_rpm and progress.load_pct:
        again = " again" if progress.attempt != 1 else ""
        parts.append(f"now {name((progress.speed_rpm, progress.load_pct))}{again}")
    return ", ".join(parts) + (f". {progress.reason}" if progress.reason else "")


async def _pause(settings: Settings, config: str | None, client: Client) -> None:
    """With the broker away, the only way to stop a campaign is to abort it."""
    try:
        if (await client.ask("pause")).accepted:
            warn("interrupted; go on with `mixid campaign resume`, or end it with `mixid abort`")
    except InputError as error:
        if aborted := await abort_directly(config, settings, until_verified=False):
            warn(f"interrupted; the campaign is aborted, as it could not be paused: {error}")
            if alarm := alarm_in(aborted.status):
                warn(alarm)
        else:
            warn(f"interrupted, but the campaign may go on: {error}")


def _show_campaign(display: _Display, progress: CampaignProgress) -> None:
    if progress.state == "running":
        done = progress.converged + progress.failed
        display.show(done / progress.points, describe_campaign(progress), (done, progress.attempt))


def describe_outcome(outcome: Result | Proof, so_far: Sequence[Result]) -> str:
    """One of a campaign, in a line. `so_far` are its results up to and with this one."""
    point = outcome.set_point
    assert point
    where, verdict = name((point.speed_rpm, point.load_pct)), outcome.status.replace("_", " ")
    if isinstance(outcome, Result):
        where += f", bank {outcome.bank}" + ", estimated again" * bool(outcome.supersedes)
        tries = [it for it in current(so_far) if (it.set_point, it.bank) == (point, outcome.bank)]
        if outcome.id in (made_good := repeated(tries)):
            return f"{where}: its other try has converged, and stands."
        if made_good and not outcome.supersedes:
            verdict += " at the second try"
    return f"{where}: {verdict}. {outcome.reason or ''}".rstrip()
