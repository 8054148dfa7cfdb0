"""The abort rule on a mixture that goes lean and stays so, even inside the lambda window.

An enrichment protects the engine. At lambda 0.88 a fifth of the fuel can fail, and lambda is
still only 1.1.
"""

import math
from dataclasses import dataclass

import numpy as np

from mixid.procedure.conditions import LAMBDA_DELAY_S, SETTLED_S, lambda_signals
from mixid.procedure.history import History, SignalHistory
from mixid.sampling import frozen
from mixid.settings.root import Settings
from mixid.signals import Command, Floats, Signal

PERIOD_S = 0.1
WINDOW_BLOCKS = 10
WINDOW_S = WINDOW_BLOCKS * PERIOD_S
MIXTURE_BLOCKS = WINDOW_BLOCKS + round(LAMBDA_DELAY_S / PERIOD_S)
SWITCH_OFF_SHIFT = 0.08
"""Lambda may rise by this share on top until the excitation, which takes that shift back.

It comes from switching off lambda control, adaptation and purge.
"""
WARMING_S = 20.0
"""In a warm-up the levels follow lambda with this time constant, as the enrichment fades."""
LINGER_S = 60.0
CURE = "Check the fuel supply, the injectors and the ignition, and look for air leaks."
OR_FROZEN = " Or the sensor of bank {} is frozen: its reading stands still."


@dataclass(slots=True)
class _Bank:
    number: int
    past: SignalHistory
    before: float
    """Lambda with the ECU still in control."""
    at_rest: float
    """The leanest lambda that is expected while the commands leave the mixture alone."""


class LeanShiftRule:
    """Aborts when a bank is leaner than before the run, and the commands do not explain it."""

    def __init__(self, settings: Settings, history: History, now_s: float) -> None:
        self._settings = settings
        self._history = history
        self._allowed = 1 + settings.limits.max_lean_shift_pct / 100
        self._banks = []
        for number, signal in enumerate(lambda_signals(settings), 1):
            before = history[signal].median(now_s - 1)
            at_rest = before * (1 + SWITCH_OFF_SHIFT)
            self._banks.append(_Bank(number, history[signal], before, at_rest))
        self._mixture = SignalHistory()
        """The factor by which each command should move lambda."""
        self._mixture.add([1.0], now_s)
        self._ecu_ms = math.nan
        self._checked_s = now_s
        self._settled_lean: str | None = None
        self._lingers_until_s = -math.inf

    def begin_excitation(self, fixes_fuel: bool, now_s: float) -> None:
        """Take the settled lambda as the level that the commands move, unless it is too lean."""
        first = self._history[Signal.INJECTION_MS]
        injections = (first, self._history.get(Signal.INJECTION_2_MS, first))
        own_ms = [injection.mean(now_s - SETTLED_S) for injection in injections]
        self._ecu_ms = own_ms[0]
        for bank in self._banks:
            settled = bank.past.median(now_s - SETTLED_S) / self._mixture.latest
            if settled > self._allowed * bank.at_rest:
                self._settled_lean = _reason(bank, settled, bank.before)
            bank.at_rest = settled
            if fixes_fuel and self._ecu_ms:  # both banks now get the same injection time
                bank.at_rest *= own_ms[bank.number - 1] / self._ecu_ms

    def record(self, command: Command, air_share: float, now_s: float) -> None:
        """Call with every command. `air_share` is the factor that the pedal has on the air."""
        mixture = 1 / (1 + command.injection_trim_pct / 100)
        if command.fixed_injection_ms:
            mixture *= air_share * self._ecu_ms / command.fixed_injection_ms
        self._mixture.add([mixture], now_s)

    def check(self, now_s: float) -> str | None:
        if self._settled_lean or now_s - self._checked_s < PERIOD_S:
            return self._settled_lean
        elapsed_s, self._checked_s = now_s - self._checked_s, now_s
        for bank in self._banks:
            if reason := self._check_bank(bank, elapsed_s, now_s):
                return reason
        return None

    def note_abort(self, now_s: float) -> None:
        """Call when lambda has ended the run, whether by this rule or by its window."""
        self._lingers_until_s = now_s + LINGER_S

    def lingering(self, now_s: float) -> str | None:
        """After such an abort: the engine is still lean, though the ECU is back in control.

        The next run would take that for the engine's proper level.
        """
        if now_s > self._lingers_until_s:
            return None
        for bank in self._banks:
            level = bank.past.median(now_s - WINDOW_S / 2)
            if level > self._allowed * bank.before:
                return (
                    f"Bank {bank.number} is still lean: lambda is {level:.2f}, and was"
                    f" {bank.before:.2f} before the last run. {CURE} If the new level is intended,"
                    f" try again {LINGER_S:g} s after that run."
                )
        self._lingers_until_s = -math.inf
        return None

    def _check_bank(self, bank: _Bank, elapsed_s: float, now_s: float) -> str | None:
        readings = bank.past.since(now_s - WINDOW_S).value
        if readings.size < 2:
            return None
        # A misfire reads far leaner than the lambda window, and must not weigh more than that.
        values = readings.clip(max=self._settings.limits.max_lambda)
        level = float(values.mean())
        mixture, proper = self._leanest_mixture(now_s), bank.before
        if not self._settings.link_has_timeout:
            # Such a run keeps to the rich side, and its trim must not hide a loss of fuel.
            proper = min(proper, max(proper, bank.at_rest) * mixture)
        if (
            _stays_above(values, self._allowed * proper)
            and level > self._allowed * bank.at_rest * mixture
        ):
            doubt = OR_FROZEN.format(bank.number) if frozen.stands_still(readings) else ""
            return _reason(bank, level, proper) + doubt
        if self._settings.warm_up.enabled:
            share = elapsed_s / WARMING_S
            at_rest = level / self._mixture.mean(now_s - WINDOW_S)
            bank.before += share * (level - bank.before)
            bank.at_rest += share * (at_rest - bank.at_rest)
        return None

    def _leanest_mixture(self, now_s: float) -> float:
        """The most that the commands can have raised the window's mean, whatever the dead time."""
        blocks = self._mixture.block_means(
            now_s - MIXTURE_BLOCKS * PERIOD_S, PERIOD_S, MIXTURE_BLOCKS
        )
        # Before the override nothing was commanded.
        padded = [1.0] * (MIXTURE_BLOCKS - len(blocks)) + blocks
        return float(np.convolve(padded, np.ones(WINDOW_BLOCKS), "valid").max()) / WINDOW_BLOCKS


def _stays_above(values: Floats, limit: float) -> bool:
    """In both halves and for most of the time, unlike misfires or the excursion of an air step."""
    middle = values.size // 2
    if min(values[:middle].mean(), values[middle:].mean()) <= limit:
        return False
    return bool(np.median(values) > limit)


def _reason(bank: _Bank, level: float, proper: float) -> str:
    despite = f" though the run's trim should give {proper:.2f}" if proper < bank.before else ""
    return (
        f"Lambda of bank {bank.number} shifted lean, from {bank.before:.2f} before the run to"
        f" {level:.2f}, and stayed there{despite}. {CURE}"
    )
