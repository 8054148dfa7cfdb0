"""How the ECU works out the fuel that one bank needs."""

from mixid.simulator import frames
from mixid.simulator.engine import PURGE_SHARE

CONTROL_LIMIT = 0.25
CONTROL_PROPORTIONAL = 0.1
CONTROL_LOOP_GAIN = 0.4
"""Integral gain times the loop's delay; well below the 1.5 at which it would oscillate."""
FILM_DELAY_S = 0.1
ADAPTATION_S = 10.0
ADAPTATION_RANGE = (0.5, 2.0)
POST_INJECTION_SHARE = 0.5
"""Of a rise in the air flow since the bank's last firing."""


class Fuelling:
    """Lambda control, adaptation and post-injection of a bank.

    Each of them that is left on also acts on a fixed injection time.
    """

    def __init__(
        self, air_ms: float, settled_ms: float, last_s: float, target_lambda: float
    ) -> None:
        """Settled at the injection time `settled_ms`, with every function on."""
        self._last_s = last_s
        self._target_lambda = target_lambda
        self._purge_factor = 1 - PURGE_SHARE * target_lambda
        self._last_air_ms = air_ms
        self._integral = 0.0
        unadapted_ms = air_ms / target_lambda * self._purge_factor
        self._adaptation = self._adaptation_unfixed = settled_ms / unadapted_ms
        self.enrichment = 1.0
        """A factor on the fuel that it aims at. A fixed injection time overrules it."""

    def demand(
        self,
        time_s: float,
        air_ms: float,
        lambda_: float | None,
        lambda_delay_s: float,
        active: int,
        fixed_ms: float | None,
    ) -> tuple[float, float, float]:
        """The uncompensated injection time, lambda control's factor on it, and a post-injection.

        `air_ms` is the injection time that would burn the air that the HFM reads. The bus does
        not show the post-injection.
        """
        elapsed_s, self._last_s = time_s - self._last_s, time_s
        target_lambda = self._target_lambda / self.enrichment
        error = 0.0 if lambda_ is None else min(lambda_ / target_lambda - 1, CONTROL_LIMIT)
        correction = self._control(error, elapsed_s, lambda_delay_s, active)
        if fixed_ms is None:
            self._adaptation_unfixed = self._adaptation
            wanted_ms = air_ms / target_lambda * self._adaptation
            if active & frames.PURGE:
                wanted_ms *= self._purge_factor
        else:
            wanted_ms = fixed_ms * self._adaptation / self._adaptation_unfixed
        rise_ms, self._last_air_ms = air_ms - self._last_air_ms, air_ms
        post_ms = POST_INJECTION_SHARE * max(rise_ms, 0) if active & frames.POST_INJECTION else 0.0
        return wanted_ms, 1 + correction, post_ms

    def _control(self, error: float, elapsed_s: float, delay_s: float, active: int) -> float:
        """A PI controller, and an adaptation that slowly takes over its work."""
        correction = 0.0
        if active & frames.LAMBDA_CONTROL:
            self._integral += CONTROL_LOOP_GAIN * error * elapsed_s / (delay_s + FILM_DELAY_S)
            self._integral = _limited(self._integral)
            correction = _limited(self._integral + CONTROL_PROPORTIONAL * error)
        else:
            self._integral = 0.0
        if active & frames.LAMBDA_ADAPTATION:
            learnt = self._adaptation * (1 + (correction + error) * elapsed_s / ADAPTATION_S)
            self._adaptation = min(max(learnt, ADAPTATION_RANGE[0]), ADAPTATION_RANGE[1])
        return correction


def _limited(correction: float) -> float:
    return min(max(correction, -CONTROL_LIMIT), CONTROL_LIMIT)
