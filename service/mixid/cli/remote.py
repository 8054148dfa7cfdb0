"""One identification or proof on a running daemon, with its progress on standard error."""

import asyncio
import contextlib
import sys
from collections.abc import Awaitable, Callable, Sequence
from typing import Any, TypeVar

from tqdm import tqdm

from mixid.cli import EXIT_DONE, EXIT_NOT_CONVERGED, warn
from mixid.daemon.client import Client
from mixid.daemon.messages import Action, Progress
from mixid.results.proof import Proof
from mixid.results.result import Result
from mixid.settings import Settings
from mixid_drivers.errors import InputError
from mixid_drivers.text import printable

_STEPS_WITHOUT_TERMINAL = 5

T = TypeVar("T")


async def identify(settings: Settings, *, quiet: bool = False) -> list[Result]:
    """The outcome per bank, or none if the daemon refuses. Cancelling it aborts the run."""
    return await _run(settings, "identify", Client.outcomes, quiet) or []


async def prove(
    settings: Settings, run_id: str | None, *, keep: bool, quiet: bool = False
) -> Proof | None:
    """The outcome, or None if the daemon refuses. Cancelling it aborts the proof."""
    return await _run(settings, "prove", Client.proof, quiet, run_id=run_id, keep=keep)


async def _run(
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
            with contextlib.closing(Display(quiet)) as display:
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


class Display:
    """A bar on a terminal; elsewhere a line now and then."""

    def __init__(self, quiet: bool) -> None:
        self._quiet = quiet
        self._shown: object = None
        self._bar = tqdm(
            total=1,
            leave=False,
            disable=not sys.stderr.isatty(),
            bar_format="{percentage:3.0f}%|{bar:16}| {desc}",
        )

    def show(self, done: float, text: str, step: object) -> None:
        """Without a terminal, only a new `step` gets a line."""
        self._bar.n = done
        self._bar.set_description_str(printable(text))
        if self._bar.disable and not self._quiet and step != self._shown:
            print(f"{done:4.0%}  {printable(text)}", file=sys.stderr)
        self._shown = step

    def show_run(self, progress: Progress) -> None:
        done = progress.fraction_done or 0.0
        self.show(done, _describe(progress), (progress.phase, int(done * _STEPS_WITHOUT_TERMINAL)))

    def print(self, line: str) -> None:
        """On standard output, at once, and clear of the bar."""
        with tqdm.external_write_mode():
            print(line, flush=True)

    def close(self) -> None:
        self._bar.close()


def _describe(progress: Progress) -> str:
    text = f"{progress.phase:<9}"
    for estimate in progress.estimates[:1]:
        tau, delay = estimate.parameters.tau_s, estimate.parameters.t_d
        text += (
            f"  bank {estimate.bank}: tau_s {tau.value * 1e3:.0f} ± {tau.std * 1e3:.0f} ms,"
            f" t_d {delay.value * 1e3:.1f} ± {delay.std * 1e3:.1f} ms"
        )
    return text.rstrip()
