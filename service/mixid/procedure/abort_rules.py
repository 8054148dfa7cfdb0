"""The abort rules. They see the commands and the signals, and know nothing of the phases."""

from mixid.procedure import conditions
from mixid.procedure.history import Debounce, History
from mixid.procedure.lean_shift import LeanShiftRule
from mixid.procedure.moves import AirFlowRule, SpeedRule
from mixid.procedure.response import ResponseCheck
from mixid.settings.root import Settings
from mixid.signals import COMPENSATING, ECU_FUNCTIONS, Command, Signal

RESPONSE_PERIOD_S = 0.2
"""How often the response is checked, which costs a few regressions."""
LIST_SWITCHES = (
    "List the labels of xcp.command.disable that switch that off in xcp.command.compensation."
)


class AbortRules:
    """Watches one override, from its first command. The start conditions must have held."""

    def __init__(
        self, settings: Settings, history: History, now_s: float, holding_trim_pct: float = 0.0
    ) -> None:
        """`holding_trim_pct` is the trim of the commands before the excitation."""
        self._holding_trim_pct = holding_trim_pct
        self._settings = settings
        self._history = history
        self._started_s = self._checked_s = self._response_checked_s = now_s
        self._speed = SpeedRule(settings, history, now_s)
        self._air_flow = AirFlowRule(settings, history, now_s)
        self.lean_shift = LeanShiftRule(settings, history, now_s)
        self._lambda_debounces = {
            signal: Debounce(settings.limits.misfire_s)
            for signal in conditions.lambda_signals(settings)
        }
        self._is_exciting = False
        """A command has changed the air or the fuel, so settling is over."""
        self._left_on: tuple[Signal, ...] = ()
        """The ECU's functions that the last command asked to stay on."""
        self.response = ResponseCheck(settings, history)
        self.override_is_confirmed = False
        """The ECU has reported the override, with every function as it was asked to be."""

    def record(self, command: Command, now_s: float) -> None:
        """Call with every command that is sent."""
        self.response.record(command, now_s)
        self._left_on = COMPENSATING if command.compensate else ()
        fixes_fuel = command.fixed_injection_ms is not None
        trims = command.injection_trim_pct != self._holding_trim_pct
        if (fixes_fuel or command.pedal_offset_pct or trims) and not self._is_exciting:
            self._is_exciting = True
            self.response.begin_excitation(now_s)
            self._air_flow.begin_excitation(now_s)
            self.lean_shift.begin_excitation(fixes_fuel, now_s)
        if self._is_exciting:
            self._air_flow.record(command, now_s)
        self.lean_shift.record(command, self._air_flow.own_share, now_s)

    def check(self, now_s: float) -> str | None:
        """The reason to abort, if any. Call before every command."""
        elapsed_s, self._checked_s = now_s - self._checked_s, now_s
        return (
            self._stalled(elapsed_s)
            or conditions.bad_signal(self._settings, self._history, now_s)
            or conditions.out_of_range(self._settings, self._history)
            or self._speed.check(elapsed_s)
            or self._air_flow.check(elapsed_s)
            or self._ecu_disobeys(now_s)
            or self._bad_mixture(elapsed_s, now_s)
            or self._no_response(now_s)
        )

    def _stalled(self, elapsed_s: float) -> str | None:
        if 0 <= elapsed_s < self._settings.limits.ecu_timeout_s:
            return None
        return (
            f"The control loop stalled for {1000 * elapsed_s:.0f} ms, past the ECU's time-out."
            " Take load off this computer."
        )

    def _ecu_disobeys(self, now_s: float) -> str | None:
        """Compares the ECU's status flags with the command, and notes when they first agree."""
        overridden = self._history.is_on(Signal.OVERRIDE_ACTIVE)
        wrong = [
            flag
            for flag in ECU_FUNCTIONS
            if flag in self._history and self._history.is_on(flag) != (flag in self._left_on)
        ]
        if self._left_on and now_s <= self._history.gates_shut_until_s:
            wrong = [flag for flag in wrong if flag is not Signal.FILM_COMPENSATION_ACTIVE]
        if overridden and (off := [ECU_FUNCTIONS[f] for f in wrong if f in self._left_on]):
            cure = LIST_SWITCHES if self._settings.xcp.command.disable else "A proof needs it to."
            return f"The ECU did not leave {', '.join(off)} on. {cure}"
        active = [ECU_FUNCTIONS[flag] for flag in wrong]
        if overridden and not active:
            self.override_is_confirmed = True
            return None
        names = ", ".join(active)
        if self.override_is_confirmed and overridden:
            return f"The ECU turned {names} back on. Make it stay off during the override."
        if self.override_is_confirmed:
            return "The ECU dropped the override. Check its fault memory and the bus's load."
        timeout_s = self._settings.procedure.confirm_timeout_s
        if now_s - max(self._started_s, self._history.link_wrote_s) <= timeout_s:
            return None
        if overridden:
            return (
                f"The ECU did not disable {names} within {timeout_s:g} s."
                " Make it obey the request, or raise procedure.confirm_timeout_s."
            )
        return (
            f"The ECU did not confirm the override within {timeout_s:g} s."
            " Check that it takes commands, and their CRC and alive counter in [mapping]."
        )

    def _bad_mixture(self, elapsed_s: float, now_s: float) -> str | None:
        if reason := self._lambda_left(elapsed_s) or self.lean_shift.check(now_s):
            self.lean_shift.note_abort(now_s)
        return reason

    def _lambda_left(self, elapsed_s: float) -> str | None:
        limits = self._settings.limits
        for bank, (signal, debounce) in enumerate(self._lambda_debounces.items(), 1):
            value = self._history[signal].latest
            if debounce.lasts(not limits.min_lambda <= value <= limits.max_lambda, elapsed_s):
                return conditions.outside_window(limits, bank, value)
        return None

    def _no_response(self, now_s: float) -> str | None:
        if not self.override_is_confirmed or now_s - self._response_checked_s < RESPONSE_PERIOD_S:
            return None
        if self._speed.debounce.is_outside:
            # A change of speed moves the air flow too. Let the rule for speed name the cause.
            return None
        self._response_checked_s = now_s
        return self.response.check(now_s)
