"""What a proof is given beside its results, and the rule by which its new values are kept."""

from collections.abc import Sequence
from typing import NamedTuple, Self

from mixid.procedure.conditions import OperatingPoint
from mixid.procedure.proof.plan import MAX_LOAD_GAP_PCT, is_near
from mixid.results.proof import ProofStatus
from mixid.results.result import Result, SetPoint
from mixid.settings.root import Settings

Point = tuple[float, float]
"""Speed and load."""


class Worsened(NamedTuple):
    """A measured point at which the new values are predicted to do clearly worse."""

    point: Point
    cold_c: float | None = None
    """The coolant's temperature, if that was too cold for a proof."""

    @classmethod
    def at(
        cls, speed_rpm: float, load_pct: float, coolant_c: float | None, settings: Settings
    ) -> Self:
        is_cold = coolant_c is not None and coolant_c < settings.limits.min_coolant_c
        return cls((speed_rpm, load_pct), coolant_c if is_cold else None)

    def is_proved_at(self, point: Point, settings: Settings) -> bool:
        """Whether a proof there measures it. A neighbour on a fine grid does not count."""
        is_beside = abs(self.point[1] - point[1]) > MAX_LOAD_GAP_PCT / 2
        is_same = is_near(self.point, OperatingPoint(*point), settings) and not is_beside
        return is_same and self.cold_c is None

    def __str__(self) -> str:
        cold = "" if self.cold_c is None else f" at {self.cold_c:.0f} °C"
        return f"{self.point[0]:.0f} rpm and {self.point[1]:.0f}% load{cold}"


class Terms(NamedTuple):
    is_of_tables: bool = False
    """It proves the ECU's own tables, and not one set of values for all points."""
    others: Sequence[Result] = ()
    """For one set of values: the results of the other points, which that would serve too."""
    set_point: SetPoint | None = None
    earlier: Sequence[tuple[Point, ProofStatus]] = ()
    """In a campaign: how the same new values have done at its other points."""

    def why_not_kept(
        self, verdict: ProofStatus, worsened: Sequence[Worsened], settings: Settings
    ) -> str | None:
        """It completes "…, as". Where a point was measured, its prediction does not count."""
        if worse := [Worsened(point) for point, status in self.earlier if status == "worse"]:
            return f"they did worse at {_named(worse)}"
        if verdict in ("worse", "aborted") or "better" not in {
            verdict,
            *dict(self.earlier).values(),
        }:
            return "they did not do clearly better"
        proved = [point for point, status in self.earlier if status != "aborted"]
        if feared := [
            it for it in worsened if not any(it.is_proved_at(p, settings) for p in proved)
        ]:
            return f"they are predicted to do worse at {_named(feared)}"
        return None


def _named(points: Sequence[Worsened]) -> str:
    first, *more = dict.fromkeys(map(str, points))
    return first + f", and at {len(more)} more" * bool(more)
