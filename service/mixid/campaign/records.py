"""What is stored and published of a campaign."""

from typing import Literal, Self

from pydantic import Field

from mixid.campaign.route import Point
from mixid.results.proof import ProofStatus
from mixid.results.record import Record

State = Literal["running", "paused", "finished", "aborted"]


class _Stored(Record):
    def but(self, **changes: object) -> Self:
        """A copy with other values."""
        return self.model_copy(update=changes)


class Stop(_Stored):
    """One point of the route."""

    point: Point
    state: Literal["pending", "converged", "failed"] = "pending"
    attempts: int = 0
    converged_banks: tuple[int, ...] = ()
    gave_data: bool = False
    was_put_off: bool = False
    """It failed in a streak that paused the campaign, and got a second turn at the end."""
    verdict: ProofStatus | None = None
    """In a campaign of proofs, where "converged" means that the proof went through."""


class Proving(_Stored):
    """What makes a campaign one of proofs."""

    keep: bool = False
    calibration_id: str | None = None
    """That of its first proof. It proves no other."""


class Ledger(_Stored):
    """All that a campaign needs in order to go on after a restart."""

    id: str
    state: State = "running"
    reason: str | None = None
    stops: tuple[Stop, ...]
    asked: Point | None = None
    """What the test cell is being asked for."""
    run_id: str | None = None
    """The run that has begun, and whose outcomes are not yet counted."""
    aborts_in_a_row: int = 0
    barren_in_a_row: tuple[Point, ...] = ()
    """The latest points in a row that failed without giving any data."""
    spent_s: float = 0.0
    """The time spent on the points that are done."""
    unrefined: tuple[str, ...] = ()
    """The campaigns, this one or earlier ones, that have runs yet to be estimated again."""
    proving: Proving | None = None
    comment: str | None = None


class SetPointRequest(Record):
    """What the test cell is asked for. Speed and load are null once the campaign lets go."""

    campaign_id: str
    state: State
    speed_rpm: float | None = None
    load_pct: float | None = None


class CampaignProgress(Record):
    """How far a campaign is."""

    id: str = Field(description="The id of its command, and the command_id of its results.")
    state: State = Field(description="It is running until its early points are estimated again.")
    reason: str | None = Field(
        None, description="Why it is paused, what it waits for, or what it has kept."
    )
    points: int
    converged: int = Field(description="Points at which every bank has converged, or was proved.")
    verdicts: dict[ProofStatus, int] | None = Field(
        None, description="Only in a campaign of proofs: how many points have each."
    )
    failed: int = Field(description="Points that were given up.")
    speed_rpm: float | None = Field(None, description="Of the point whose turn it is.")
    load_pct: float | None = None
    attempt: int | None = Field(None, description="At that point: 1 or 2.")
    time_left_s: float | None = Field(None, description="An estimate; null after the end.")
