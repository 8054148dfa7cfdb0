"""What is said over MQTT. The schemas in docs/schemas are generated from these models."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError
from pydantic_core import from_json

from mixid.results.record import Record
from mixid.results.result import Result, RunningEstimate

MAX_COMMAND_BYTES = 64 * 1024
MAX_ID_LENGTH = 256
HEARTBEAT_S = 1.0
"""A daemon repeats its status this often."""
OFFLINE = "offline"

Action = Literal["identify", "abort"]

_EXAMPLE = '{"id": "point-1", "action": "identify"}'


def topic(bench: str, name: str) -> str:
    """The full name of one of a bench's topics."""
    return f"mixid/{bench}/{name}"


def topic_of(result: Result) -> str:
    """`result` carries converged results and nothing else."""
    return "result" if result.status == "converged" else "failure"


class Request(BaseModel):
    """A command to the daemon. Any other key is refused."""

    model_config = ConfigDict(frozen=True, extra="forbid", strict=True, title="Command")

    id: str = Field(
        min_length=1, max_length=MAX_ID_LENGTH, description="One id starts at most one run, ever."
    )
    action: Action


class Reply(Record):
    """The answer to a command."""

    id: str | None = Field(description="The command's id; null if it could not be read.")
    accepted: bool
    reason: str | None = Field(None, description="Why it was refused, and what to do about it.")
    run_id: str | None = Field(
        None, description="The run that the command started or aborted, or that its id once did."
    )


class Status(Record):
    """How the daemon is. With the state "offline" there are no other keys."""

    state: str = Field(description='"idle", a phase of a run, or what stands in the way of one.')
    obstacle: str | None = Field(None, description="When idle: why identify would be refused.")
    run_id: str | None = Field(None, description="The run in progress.")
    problems: tuple[str, ...] = Field((), description="What is wrong now, a sentence each.")
    speed_rpm: float | None = None
    load_pct: float | None = None
    banks: int | None = Field(None, description="How many outcomes each run has.")
    listen_only: bool = False
    dropped_frames: int = Field(0, description="Frames lost to overload since the daemon started.")
    undelivered_results: int = Field(0, description="Stored, but not yet safely with the broker.")
    instance: str | None = Field(None, description="Tells daemons apart; lasts over restarts.")


class Progress(Record):
    """How far a run is."""

    run_id: str
    command_id: str | None = None
    phase: str
    fraction_done: float | None = Field(None, ge=0, le=1, description="Null when only listening.")
    estimates: tuple[RunningEstimate, ...] = Field((), description="Per bank, once there are any.")


PUBLISHED: dict[str, type[Record]] = {
    "reply": Reply,
    "progress": Progress,
    "result": Result,
    "failure": Result,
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
        return refuse(
            given_id if isinstance(given_id, str) else None,
            f"The command is malformed at {str(first['loc'][0])[:40]!r}: {first['msg']}."
            f" Send, say, {_EXAMPLE}.",
        )
