"""First-order lags in continuous time, in closed form."""

from math import exp, inf, log1p

_EQUAL_S = 1e-9


def behind_lag(
    source_gap: float, source_s: float, gap: float, lag_s: float, after_s: float
) -> float:
    """The second of two lags in series, as its gap to their constant input.

    The first starts `source_gap` from that input and has the time constant `source_s`. The
    second starts `gap` from it and has `lag_s`. Either time constant may be zero.
    """
    if not lag_s:
        return source_gap * exp(-after_s / source_s) if source_s else 0.0
    left = exp(-after_s / lag_s)
    if not source_s:
        return gap * left
    return gap * left + source_gap * passed_on(source_s, lag_s, after_s)


def passed_on(source_s: float, lag_s: float, after_s: float) -> float:
    """The response of a lag at rest to the input `exp(-t / source_s)`."""
    left = exp(-after_s / lag_s)
    if abs(source_s - lag_s) < _EQUAL_S:
        return after_s / source_s * left
    return source_s / (source_s - lag_s) * (exp(-after_s / source_s) - left)


def crossing_s(source_gap: float, source_s: float, gap: float, lag_s: float) -> float:
    """When the second lag of `behind_lag` meets the first and turns round; inf if never."""
    lead = source_gap - gap
    if not source_s or lead * source_gap <= 0:
        return inf
    linear_s = source_s * lead / source_gap
    if abs(source_s - lag_s) < _EQUAL_S:
        return linear_s
    rate_1_s = 1 / lag_s - 1 / source_s
    return log1p(rate_1_s * linear_s) / rate_1_s if rate_1_s * linear_s > -1 else inf


class RampLag:
    """A lag whose input is given at instants, and runs straight from one to the next."""

    def __init__(self, lag_s: float, value: float) -> None:
        """At rest at `value`, at time 0."""
        self._lag_s = lag_s
        self._since_s = 0.0
        self._input = self._output = value

    def follow(self, time_s: float, value: float) -> float:
        """The output at `time_s`, when the input has reached `value`."""
        if not self._lag_s:
            return value
        if (elapsed := (time_s - self._since_s) / self._lag_s) > 0:
            trail = (value - self._input) / elapsed
            self._output = value - trail + (self._output - self._input + trail) * exp(-elapsed)
        self._since_s, self._input = time_s, value
        return self._output
