"""The outcome of a proof on the engine."""

from typing import Literal

from pydantic import Field

from mixid.results.evidence import EcuValues, Excursion
from mixid.results.record import Record
from mixid.results.result import SetPoint

ProofStatus = Literal["better", "no_clear_change", "worse", "aborted"]
Held = Literal["old", "new", "other", "unknown"]


class Attempt(Record):
    """One set of values, and how it did. What was not reached is null."""

    values: EcuValues | None = Field(None, description="In a proof on CAN.")
    quantities: dict[str, float] | None = Field(
        None, description="In a proof of tables: what the ECU finds in them at this point."
    )
    measured: Excursion | None = Field(None, description="Of the mean step up and step down.")
    noise_pct: float | None = Field(None, description="The part of its RMS that is noise.")
    predicted: Excursion | None = Field(
        None, description="By the model, with the doubt of its parameters and with no noise."
    )


class BankProof(Record):
    """Before and after, on one bank."""

    bank: int
    result_id: str = Field(description="The result that the new values come from.")
    inverse_is_stable: bool = Field(description="If not, the new values only approximate it.")
    old: Attempt
    new: Attempt


class ProvedCalibration(Record):
    """The ECU's own tables, as they were fitted for a proof."""

    id: str = Field(description="The same for all proofs of new tables with the same content.")
    strategy: str
    labels: list[str]


class Proof(Record):
    """The same load steps with the ECU's old values and with the new ones."""

    format_version: Literal[1] = Field(1, alias="schema")
    id: str
    command_id: str | None = Field(None, description="The id of its command or campaign.")
    source: str = Field(description="The CAN channel, or the ECU's port.")
    time: str | None = Field(None, description="When the run began, in ISO 8601 and UTC.")
    comment: str | None = Field(None, description="That of its command, or as amended.")
    excluded: str | None = Field(None, description="Why the run is set aside. Do not use it then.")
    amended: str | None = Field(
        None, description="When comment or excluded last changed. Of copies, the latest counts."
    )
    speed_rpm: float | None = None
    load_pct: float | None = None
    set_point: SetPoint | None = Field(None, description="In a campaign: the point asked for.")
    calibration: ProvedCalibration | None = Field(
        None, description="Null on CAN, and if the proof ended before its tables were fitted."
    )
    status: ProofStatus = Field(description="How the new values did against the old.")
    reason: str | None = Field(None, description="What did not go as asked, and what to do.")
    keep: bool = Field(description="The command asked to keep the new values if they do better.")
    in_ecu: Held = Field(description="The values that the ECU was left with, by reading them back.")
    load_step_pct: float | None = Field(None, description="The measured step of the air flow.")
    hold_s: float = Field(description="Length of each step.")
    steps: int = Field(description="Steps with each set of values, up and down together.")
    banks: list[BankProof]

    @property
    def run_id(self) -> str:
        """A proof is its run's only outcome."""
        return self.id
