"""The MQTT payloads. The schemas in docs/schemas are generated from these models."""

import itertools
from collections.abc import Iterable
from typing import Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator
from pydantic_core import PydanticCustomError, from_json

from mixid.campaign.records import CampaignProgress, SetPointRequest
from mixid.campaign.route import Point
from mixid.results.amendments import MAX_TEXT_LENGTH
from mixid.results.proof import Proof
from mixid.results.record import Record
from mixid.results.result import Result, RunningEstimate

MAX_COMMAND_BYTES = 64 * 1024
MAX_ID_LENGTH = 256
HEARTBEAT_S = 1.0
"""A daemon repeats its status this often."""
OFFLINE = "offline"
RESULT_TOPICS = ("result", "failure")

Action = Literal["identify", "campaign", "pause", "resume", "prove", "abort"]
Outcome = Result | Proof
"""What a run ends in."""

_ARGUMENTS = {
    "identify": {"comment"},
    "campaign": {"speeds_rpm", "loads_pct", "points", "prove", "keep", "comment"},
    "prove": {"run_id", "keep", "comment"},
}
_EXAMPLE = '{"id": "point-1", "action": "identify"}'
_CAMPAIGN = '{"id": "map-1", "action": "campaign", "speeds_rpm": [2000], "loads_pct": [30, 50]}'


def topic(bench: str, name: str) -> str:
    """The full name of one of a bench's topics."""
    return f"mixid/{bench}/{name}"


def topic_of(outcome: Outcome) -> str:
    """The topic of an outcome. `result` carries converged results and nothing else."""
    if isinstance(outcome, Proof):
        return "proof"
    return "result" if outcome.status == "converged" else "failure"


class _Strict(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", strict=True, allow_inf_nan=False)


class WantedPoint(_Strict):
    """One point of a campaign."""

    speed_rpm: float
    load_pct: float


class Request(_Strict):
    """A command to the daemon. Any other key is refused, and so is a key of another action."""

    model_config = ConfigDict(title="Command")

    id: str = Field(
        min_length=1,
        max_length=MAX_ID_LENGTH,
        description="One id starts at most one run, campaign or proof, ever.",
    )
    action: Action
    speeds_rpm: list[float] | None = Field(None, description="campaign: one axis of a grid.")
    loads_pct: list[float] | None = Field(None, description="campaign: the other.")
    points: list[WantedPoint] | None = Field(None, description="campaign: in place of a grid.")
    run_id: str | None = Field(
        None,
        min_length=1,
        max_length=MAX_ID_LENGTH,
        description="prove: whose results. Default: the latest converged run at the present point.",
    )
    prove: bool | None = Field(
        None,
        description="campaign: prove the fitted tables. Default points: the latest campaign's.",
    )
    keep: bool | None = Field(
        None, description="A proof, or a campaign of them: keep the new values if they do better."
    )
    comment: str | None = Field(
        None,
        max_length=MAX_TEXT_LENGTH,
        description="identify, campaign and prove: any text, which each outcome then carries.",
    )

    @model_validator(mode="after")
    def _keys_suit_the_action(self) -> Self:
        given = {key for key, value in self if value is not None} - {"id", "action"}
        if strays := sorted(given - _ARGUMENTS.get(self.action, set())):
            raise PydanticCustomError("keys", "it takes no {key}", {"key": strays[0]})
        if self.action != "campaign":
            return self
        ways = [{"speeds_rpm", "loads_pct"}, {"points"}, *[set()] * bool(self.prove)]
        if given - {"prove", "keep", "comment"} not in ways:
            raise PydanticCustomError("keys", "it takes speeds_rpm and loads_pct, or points")
        if self.keep is not None and not self.prove:
            raise PydanticCustomError("keys", "it takes no keep without prove")
        return self

    def wanted_points(self) -> Iterable[Point] | None:
        """The points that a `campaign` command asks for. None if it leaves them to the daemon."""
        if self.points is None and self.speeds_rpm is None:
            return None
        if self.points is not None:
            return [(point.speed_rpm, point.load_pct) for point in self.points]
        return itertools.product(self.speeds_rpm or (), self.loads_pct or ())


class Reply(Record):
    """The answer to a command."""

    id: str | None = Field(description="The command's id; null if it could not be read.")
    accepted: bool
    reason: str | None = Field(None, description="Why it was refused, and what to do about it.")
    run_id: str | None = Field(
        None, description="The run that the command started or aborted, or that its id once did."
    )


class Readings(Record):
    """The engine now, for a display: means over 0.25 s. What is missing or stale is null."""

    speed_rpm: float | None = None
    load_pct: float | None = None
    lambdas: tuple[float | None, ...] = Field((), description="Per bank.")


class Status(Record):
    """How the daemon is. With the state "offline" there are no other keys."""

    state: str = Field(description='"idle", a phase of a run, or what stands in the way of one.')
    obstacle: str | None = Field(None, description="When idle: why identify would be refused.")
    ecu_unattended: bool = Field(
        False, description="The ECU may hold a run's values, and mixid cannot reach it."
    )
    run_id: str | None = Field(None, description="The run in progress.")
    campaign: CampaignProgress | None = Field(None, description="The latest, even if it has ended.")
    profile: str | None = Field(None, description="The id of the latest run's bench profile.")
    problems: tuple[str, ...] = Field((), description="What is wrong now, a sentence each.")
    notes: tuple[str, ...] = Field((), description="What else to know about the adapter.")
    speed_rpm: float | None = None
    load_pct: float | None = None
    readings: Readings | None = Field(
        None, description="Unlike speed_rpm and load_pct, they go on changing in a run."
    )
    banks: int | None = Field(None, description="How many outcomes each run has.")
    listen_only: bool = False
    dropped_frames: int = Field(
        0,
        description="Frames since the daemon started that were lost in a queue of mixid, the kernel"
        " or the controller, or damaged on an slcan line.",
    )
    late_frames: int = Field(
        0, description="Those that came late, or were skipped as too far out of order."
    )
    short_frames: int = Field(0, description="Those skipped as shorter than their DBC says.")
    undelivered_results: int = Field(0, description="Stored, but not yet safely with the broker.")
    refused_results: int = Field(0, description="Those of them that the broker has refused.")
    version: str | None = Field(None, description="Of the mixid that the daemon runs.")
    instance: str | None = Field(None, description="Tells daemons apart; lasts over restarts.")


class Progress(Record):
    """How far a run is."""

    run_id: str
    command_id: str | None = None
    phase: str
    fraction_done: float | None = Field(None, ge=0, le=1, description="Null when only listening.")
    estimates: tuple[RunningEstimate, ...] = Field((), description="Per bank, once there are any.")
    readings: Readings | None = None


PUBLISHED: dict[str, type[Record]] = {
    "reply": Reply,
    "progress": Progress,
    "result": Result,
    "failure": Result,
    "proof": Proof,
    "set_point": SetPointRequest,
    "status": Status,
}
"""What the daemon sends, by topic."""


def refuse(command_id: str | None, reason: str, run_id: str | None = None) -> Reply:
    """The reply to a command that is not carried out."""
    return Reply(id=command_id, accepted=False, reason=reason, run_id=run_id)


def parse_request(payload: bytes) -> Request | Reply:
    """The command in a payload, or its refusal."""
    if len(payload) > MAX_COMMAND_BYTES:
        return refuse(None, f"The command is over 64 KiB. Send only, for example, {_EXAMPLE}.")
    try:
        fields = from_json(payload.removeprefix(b"\xef\xbb\xbf"))
    except ValueError as error:
        return refuse(None, f"The command is not JSON in UTF-8 ({error}). Send, say, {_EXAMPLE}.")
    if not isinstance(fields, dict):
        return refuse(None, f"The command is not a JSON object. Send, say, {_EXAMPLE}.")
    try:
        return Request.model_validate(fields)
    except ValidationError as error:
        first = error.errors()[0]
        given_id = fields.get("id")
        place = ".".join(map(str, first["loc"])) or "action"
        example = _CAMPAIGN if fields.get("action") == "campaign" else _EXAMPLE
        return refuse(
            given_id if isinstance(given_id, str) else None,
            f"The command is malformed at {place[:40]!r}: {first['msg']}. Send, say, {example}.",
        )
