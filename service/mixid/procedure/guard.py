"""The guard: hard limits on every command and compensation request, checked before it is sent.

It is independent of the procedure, so that a fault there cannot reach the engine. It judges values
only; frames are the link's job. Every comparison is written so that NaN fails it.
"""

import math
from collections import deque
from statistics import fmean

from mixid.model.changeover import ApprovedTables, Changeover
from mixid.model.compensation import Compensation
from mixid.procedure import conditions, lean_limit
from mixid.procedure.enrichment import Enrichment
from mixid.procedure.history import History
from mixid.settings.root import Settings
from mixid.signals import (
    RELEASE,
    Approved,
    Command,
    CompensationRequest,
    Operation,
    Signal,
    SignalBatch,
)

BURST_COUNT = 30
BURST_S = 0.1
"""At most BURST_COUNT commands, and as many requests, pass in this time.

That is three times the regular rate, which leaves a late control loop room to catch up.
"""
NEED_READINGS = 16
"""The fuel need is the mean of this many injection times. Even, so two banks weigh the same."""
LAMBDA_DOUBT = 0.01
"""The guard measures lambda separately, and may find it this far from what the procedure does."""
SURE_ENRICHMENT = 1.05
"""The procedure follows a smaller one, and so has done that before the guard demands it."""
_SLOTS = range(len(Compensation._fields))


class Guard:
    """Approves what is within the limits, and answers anything else with a release.

    After a release no override passes until the next run is opened.
    """

    def __init__(self, settings: Settings) -> None:
        self._banks = settings.engine.banks
        self._limits = settings.limits
        self._listen_only = settings.can.listen_only
        self._open = False
        self._proof: _ProofRules | _TableRules | None = None
        self._lean_rule = None if settings.link_has_timeout else _LeanRule(settings)
        self._now_s = -math.inf
        self._first_sent_s = math.nan
        self._sent_s: deque[float] = deque(maxlen=BURST_COUNT)
        self._ecu_meters_fuel = True
        self._needed_ms: deque[float] = deque(maxlen=NEED_READINGS)
        self.violation: str | None = None
        """Why the guard ended the present run; None again once that run is closed."""

    def observe(self, batch: SignalBatch) -> None:
        """Learn the fuel need from the ECU's injection times.

        The need is frozen once a command changes the fuel, as the ECU then reports that command.
        """
        if self._lean_rule and math.isfinite(self._now_s):
            self._lean_rule.history.observe(batch, self._now_s)
        if self._ecu_meters_fuel and (series := batch.series.get(Signal.INJECTION_MS)):
            self._needed_ms.extend(ms for ms in series.value.tolist() if math.isfinite(ms))

    def open_run(self, proof: bool = False) -> None:
        """Allow overrides until the next release, and in a proof also compensation requests."""
        if not self._open:
            self._open, self.violation = True, None
            self._sent_s.clear()
            self._proof = _ProofRules(self._banks) if proof else None

    def approve_tables(
        self, changeover: Changeover, times_s: tuple[float, float, float]
    ) -> ApprovedTables | None:
        """Make the requests of a proof mean these tables, before its first override."""
        if not (self._open and self._proof and not self._sent_s):
            self.stop("tables outside the start of a proof")
        elif changeover.flaw:
            self.stop(f"tables in which {changeover.flaw}")
        elif not all(0 <= each <= self._limits.max_run_s for each in times_s):
            self.stop("a change of tables that is longer than a run. Check limits.max_run_s")
        else:
            self._proof = _TableRules()
            return ApprovedTables(changeover, times_s)
        return None

    def close_run(self) -> None:
        """Allow only releases, and learn the fuel need again."""
        self._open, self._ecu_meters_fuel, self.violation = False, True, None
        self._proof = None

    def approve(
        self, command: Command | None, now_s: float, request: CompensationRequest | None = None
    ) -> Approved:
        """What may be sent in this cycle. Whatever is approved counts as sent."""
        self._now_s = now_s
        if self._listen_only:
            return Approved()
        approved = self._approve_command(command, now_s)
        if request is None or self._proof is None:
            return approved
        overriding = approved.command is not None and approved.command.override
        if breach := self._proof.breach(request, overriding, now_s):
            return approved if self.violation else self.stop(breach)
        return Approved(approved.command, request)

    def stop(self, breach: str) -> Approved:
        """End the run's overrides, and give the release to send. The first breach is reported."""
        self.violation = self.violation or f"The guard stopped a command: {breach}."
        return self._release()

    def _approve_command(self, command: Command | None, now_s: float) -> Approved:
        if command is None:  # Overrides must end with a release, and never with silence.
            return self._release() if self._open and self._sent_s else Approved()
        if not command.override or self.violation:
            return self._release()
        if not self._open:
            return Approved()
        if not self._sent_s:
            self._first_sent_s = now_s
        breach = self._bad_timing(now_s) or self._bad_offset(command) or self._bad_fuel(command)
        if self._lean_rule and not breach:
            breach = self._lean_rule.breach(command, not self._sent_s, now_s)
        if breach:
            return self.stop(breach)
        self._sent_s.append(now_s)
        if command.fixed_injection_ms is not None or command.injection_trim_pct:
            self._ecu_meters_fuel = False
        return Approved(command)

    def _release(self) -> Approved:
        self._open = False
        return Approved(RELEASE)

    def _bad_timing(self, now_s: float) -> str | None:
        limits, sent_s = self._limits, self._sent_s
        if not now_s - self._first_sent_s <= limits.max_run_s:
            return f"the run is longer than {limits.max_run_s:g} s. Check limits.max_run_s"
        if sent_s and not 0 <= now_s - sent_s[-1] < limits.ecu_timeout_s:
            return "the ECU's time-out has passed since the last one. Take load off this computer"
        if len(sent_s) == BURST_COUNT and now_s - sent_s[0] < BURST_S:
            return "they come faster than the bus should carry them. Restart the service"
        return None

    def _bad_offset(self, command: Command) -> str | None:
        pedal_pct, trim_pct = command.pedal_offset_pct, command.injection_trim_pct
        if not abs(pedal_pct) <= self._limits.max_pedal_offset_pct:
            return f"a pedal offset of {pedal_pct:g}%. Check limits.max_pedal_offset_pct"
        if not abs(trim_pct) <= self._limits.max_trim_pct:
            return f"an injection trim of {trim_pct:g}%. Check limits.max_trim_pct"
        return None

    def _bad_fuel(self, command: Command) -> str | None:
        if command.fixed_injection_ms is None:
            return None
        limits = self._limits
        total_ms = command.fixed_injection_ms * (1 + command.injection_trim_pct / 100)
        if not limits.min_injection_ms <= total_ms <= limits.max_injection_ms:
            return (
                f"an injection time of {total_ms:.2f} ms."
                " Check limits.min_injection_ms and limits.max_injection_ms"
            )
        needed_ms = fmean(self._needed_ms or [math.nan])
        if not abs(total_ms - needed_ms) <= needed_ms * limits.max_injection_change_pct / 100:
            return (
                f"an injection time of {total_ms:.2f} ms where the ECU gave {needed_ms:.2f} ms."
                " Check limits.max_injection_change_pct"
            )
        return None


class _LeanRule:
    """For a link with no time-out: any trim must be fit to stay. It takes its own readings."""

    # These exist from a run's first override on.
    _first: Command
    _before: list[float]
    _own: list[float] | None
    """Each bank's lambda with the ECU's own fuel, as settled while the first command held."""
    _enrichment: Enrichment

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self.history = History(settings.delays_s)

    def breach(self, command: Command, is_first: bool, now_s: float) -> str | None:
        """Why the command must not be sent, or None, in which case it counts as sent."""
        settings, history = self._settings, self.history
        if is_first:
            if conditions.bad_signal(settings, history, now_s):
                return "it has not seen the engine before the run. Repeat the run"
            self._first, self._own, self._enrichment = command, None, Enrichment(history)
            self._before = conditions.lambda_levels(settings, history, now_s - 1)
        if self._own is None and command != self._first:
            held = 1 + self._first.injection_trim_pct / 100
            settled = conditions.lambda_levels(settings, history, now_s - conditions.SETTLED_S)
            self._own = [held * level for level in settled]
            self._enrichment.settle(now_s)
        own, share = self._own or self._before, 1 + command.injection_trim_pct / 100
        least = max(lean_limit.restoring_share(self._before, own) - LAMBDA_DOUBT, 1.0)
        if self._may_go_lean(own, now_s):
            least /= 1 + lean_limit.MAX_LEAN
        if share >= least and command.fixed_injection_ms is None:
            self._enrichment.record(command, now_s)
            return None
        return (
            f"an injection trim of {command.injection_trim_pct:.1f}%, which would leave the engine"
            " too lean if the link failed. Repeat the run at a steady point"
        )

    def _may_go_lean(self, own: list[float], now_s: float) -> bool:
        load_pct = lean_limit.load_pct(self._settings, self.history, now_s - 1)
        return (
            load_pct <= lean_limit.HIGH_LOAD_PCT
            and not lean_limit.is_enriched(self._before, own, LAMBDA_DOUBT)
            and self._enrichment.factor < SURE_ENRICHMENT
        )


class _TableRules:
    """The rules for the requests of a proof whose tables are approved. None carries a value."""

    def __init__(self) -> None:
        self._committed = False

    def breach(self, request: CompensationRequest, overriding: bool, _now_s: float) -> str | None:
        match request.operation:
            case Operation.READ:
                return None
            case Operation.COMMIT if overriding:
                self._committed = True
                return None
            case Operation.KEEP if overriding and self._committed:
                return None
        return "a change of tables that is not allowed"


class _ProofRules:
    """The rules for one proof's compensation requests. A commit is judged by what was written."""

    def __init__(self, banks: int) -> None:
        self._written = {(bank + 1, slot): math.nan for bank in range(banks) for slot in _SLOTS}
        self._banks = range(1, banks + 1)
        self._committed = False
        self._sent_s: deque[float] = deque(maxlen=BURST_COUNT)

    def breach(self, request: CompensationRequest, overriding: bool, now_s: float) -> str | None:
        """Why the request must not be sent, or None, in which case it counts as sent."""
        if len(self._sent_s) == BURST_COUNT and not now_s - self._sent_s[0] >= BURST_S:
            return "calibration frames come too fast"
        self._sent_s.append(now_s)
        place = request.bank, request.slot
        match request.operation:
            case Operation.READ if place in self._written:
                return None
            case _ if not overriding:
                return "a calibration outside an override"
            case Operation.WRITE if place in self._written and math.isfinite(request.value):
                self._written[place] = request.value
                return None
            case Operation.COMMIT:
                flaw = self._flaw()
                self._committed = flaw is None
                return flaw and f"a calibration in which {flaw}"
            case Operation.KEEP if self._committed:
                return None
        return "a calibration frame that is not allowed"

    def _flaw(self) -> str | None:
        """What makes the written values unfit. A value that was never written is NaN, so unfit."""
        for bank in self._banks:
            if flaw := Compensation(*(self._written[bank, slot] for slot in _SLOTS)).flaw():
                return flaw
        return None
