"""The abort rules. They know the commands and the readings, and nothing of the phases."""

import math

from mixid.procedure import conditions
from mixid.procedure.readings import Readings
from mixid.procedure.response import Response
from mixid.settings.root import Settings
from mixid.signals import COMPENSATING, ECU_FUNCTIONS, Command, Signal

RESPONSE_PERIOD_S = 0.2
SPEED_EXCURSION_S = 0.2
RECOVERY_RATE = 0.5
"""Time back inside a range pays off time outside at this rate, so flicker still adds up."""
FLOW_SMOOTHING_S = 0.1
UNFIXED_FLOW_CHANGE = 0.35
"""While the ECU still meters the fuel. Shutting the EGR valve alone lets in much more air."""


class Excursion:
    """Tells a lasting departure from a spike."""

    def __init__(self, allowed_s: float) -> None:
        self._allowed_s = allowed_s
        self._outside_s = 0.0
        self.is_outside = False

    def lasts(self, outside: bool, elapsed_s: float) -> bool:
        self.is_outside = outside
        change_s = elapsed_s if outside else -RECOVERY_RATE * elapsed_s
        self._outside_s = max(0.0, self._outside_s + change_s)
        return outside and self._outside_s > self._allowed_s


class Monitor:
    """Watches one override, from its first command. The start conditions must have held."""

    def __init__(self, settings: Settings, readings: Readings, now_s: float) -> None:
        self._settings = settings
        self._readings = readings
        self._started_s = self._checked_s = self._response_checked_s = now_s
        self._speed_rpm = readings[Signal.SPEED_RPM].mean(now_s - 1)
        self._speed_excursion = Excursion(SPEED_EXCURSION_S)
        self._lambda_excursions = {
            signal: Excursion(settings.limits.misfire_s)
            for signal in conditions.lambda_signals(settings)
        }
        self._flow_excursion = Excursion(settings.limits.misfire_s)
        self._flow_kg_h = self._started_at_kg_h = readings[Signal.AIR_FLOW_KG_H].mean(now_s - 1)
        self._fixed_at_kg_h: float | None = None
        self._left_on: tuple[Signal, ...] = ()
        self.response = Response(settings, readings)
        self.confirmed = False
        """The ECU has reported the override, with every function as it was asked to be."""

    def note(self, command: Command, now_s: float) -> None:
        """Call with every command that is sent."""
        self.response.note(command, now_s)
        self._left_on = COMPENSATING if command.compensate else ()
        if command.fixed_injection_ms is None:
            self._fixed_at_kg_h = None
        elif self._fixed_at_kg_h is None:
            self._fixed_at_kg_h = self._readings[Signal.AIR_FLOW_KG_H].mean(now_s - 0.5)

    def check(self, now_s: float) -> str | None:
        """The reason to abort, if any. Call before every command."""
        elapsed_s, self._checked_s = now_s - self._checked_s, now_s
        return (
            self._stalled(elapsed_s)
            or conditions.bad_signal(self._settings, self._readings, now_s)
            or conditions.out_of_range(self._settings, self._readings)
            or self._speed_left(elapsed_s)
            or self._ecu_disobeys(now_s)
            or self._lambda_left(elapsed_s)
            or self._air_left(elapsed_s)
            or self._no_response(now_s)
        )

    def _stalled(self, elapsed_s: float) -> str | None:
        if 0 <= elapsed_s < self._settings.limits.ecu_timeout_s:
            return None
        return (
            f"The control loop stalled for {1000 * elapsed_s:.0f} ms, past the ECU's time-out."
            " Take load off this computer."
        )

    def _speed_left(self, elapsed_s: float) -> str | None:
        speed_rpm = self._readings[Signal.SPEED_RPM].latest
        outside = 100 * abs(speed_rpm / self._speed_rpm - 1) > (
            self._settings.limits.max_speed_change_pct
        )
        if not self._speed_excursion.lasts(outside, elapsed_s):
            return None
        return (
            f"Engine speed went from {self._speed_rpm:.0f} to {speed_rpm:.0f} rpm."
            " Have the test cell hold the speed during a run."
        )

    def _ecu_disobeys(self, now_s: float) -> str | None:
        overridden = self._readings.is_on(Signal.OVERRIDE_ACTIVE)
        wrong = [
            flag
            for flag in ECU_FUNCTIONS
            if flag in self._readings and self._readings.is_on(flag) != (flag in self._left_on)
        ]
        if overridden and (off := [ECU_FUNCTIONS[f] for f in wrong if f in self._left_on]):
            return f"The ECU did not leave {', '.join(off)} on. A proof needs it to."
        active = [ECU_FUNCTIONS[flag] for flag in wrong]
        if overridden and not active:
            self.confirmed = True
            return None
        names = ", ".join(active)
        if self.confirmed and overridden:
            return f"The ECU turned {names} back on. Make it stay off during the override."
        if self.confirmed:
            return "The ECU dropped the override. Check its fault memory and the bus's load."
        timeout_s = self._settings.procedure.confirm_timeout_s
        if now_s - self._started_s <= timeout_s:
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

    def _lambda_left(self, elapsed_s: float) -> str | None:
        limits = self._settings.limits
        for bank, (signal, excursion) in enumerate(self._lambda_excursions.items(), 1):
            value = self._readings[signal].latest
            if excursion.lasts(not limits.min_lambda <= value <= limits.max_lambda, elapsed_s):
                return (
                    f"Lambda of bank {bank} was {value:.2f}, outside {limits.min_lambda:g} to"
                    f" {limits.max_lambda:g} for longer than a misfire."
                    " Check ignition, fuel supply and base fuelling at this point."
                )
        return None

    def _air_left(self, elapsed_s: float) -> str | None:
        """With the fuel fixed, the air flow tells of a bad mixture a dead time before lambda."""
        share = 1 - math.exp(-elapsed_s / FLOW_SMOOTHING_S)
        self._flow_kg_h += share * (self._readings[Signal.AIR_FLOW_KG_H].latest - self._flow_kg_h)
        limits = self._settings.limits
        if self._fixed_at_kg_h is None:
            held_kg_h, allowed = self._started_at_kg_h, UNFIXED_FLOW_CHANGE
        else:
            held_kg_h, allowed = self._fixed_at_kg_h, (limits.max_lambda - limits.min_lambda) / 2
        outside = abs(self._flow_kg_h - held_kg_h) > allowed * held_kg_h
        if not self._flow_excursion.lasts(outside, elapsed_s):
            return None
        return (
            f"The air flow went from {held_kg_h:.0f} to {self._flow_kg_h:.0f} kg/h."
            " Have the test cell hold the pedal during a run."
        )

    def _no_response(self, now_s: float) -> str | None:
        if not self.confirmed or now_s - self._response_checked_s < RESPONSE_PERIOD_S:
            return None
        if self._speed_excursion.is_outside:  # It moves the air flow too, and is the real cause.
            return None
        self._response_checked_s = now_s
        return self.response.check(now_s)
