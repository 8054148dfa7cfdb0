"""The interface between the state machine and what a run does: an identification or a proof."""

from collections.abc import Sequence
from typing import Literal, NamedTuple, Protocol

from mixid.procedure.conditions import OperatingPoint
from mixid.procedure.fuelling import FuelPlanner
from mixid.procedure.response import ResponseCheck
from mixid.results.proof import Proof
from mixid.results.result import RunningEstimate
from mixid.signals import Command, CompensationAnswer, CompensationRequest

Stage = Literal["air", "fuel", "both", "proving"]
"""The phases between settling and release. The activity chooses among them."""


class RunFailed(Exception):
    """Raised by an activity that cannot go on. Its message is the reason for the abort."""


class Override(NamedTuple):
    """What the machine knows of the override that an activity takes over."""

    since_s: float
    """When it began. The guard counts the run's length from here."""
    fuel: FuelPlanner
    """It knows the mixture from before, with the ECU still in control."""
    response: ResponseCheck
    """The abort rules' measurement of the pedal's effect."""


class Activity(Protocol):
    """The part of one run that is its own. Start conditions, abort rules and release are not.

    `prepare`, `begin` and `advance` may raise RunFailed.
    """

    @property
    def needs_compensation(self) -> bool:
        """Whether the ECU's film compensation and load filter stay on during the override."""

    @property
    def fraction_done(self) -> float:
        """From 0 to 1; it never falls."""

    def prepare(self, now_s: float) -> bool:
        """One cycle of the work before the override. True when that is done."""

    def begin(self, override: Override, now_s: float) -> Stage:
        """Take over a settled engine, and give the first stage."""

    def advance(self, now_s: float) -> Stage | None:
        """The stage of this cycle, or None when the ECU is to be released."""

    def command(self, now_s: float) -> Command:
        """The command of this cycle, after `begin` or `advance`."""

    def finish(self, now_s: float) -> bool:
        """One cycle of the work after a confirmed release. True when that is done."""

    def take_request(self) -> CompensationRequest | None:
        """The compensation request of this cycle. Each is given only once."""

    def hear(self, answers: Sequence[CompensationAnswer]) -> None:
        """Take the ECU's answers to compensation requests."""

    def advise(self, estimates: Sequence[RunningEstimate]) -> None:
        """Take the running estimates, during a stage."""

    def outcome(self, abort_reason: str | None, point: OperatingPoint) -> Proof | None:
        """The outcome of the ended run; None if the estimator has yet to find it in the data."""
