"""A bench profile: what belongs to the bench and not to the operating point, from several runs."""

import hashlib
import json

from pydantic import Field

from mixid.results.record import Record

SUFFIX = ".profile"


class Coefficient(Record):
    """One term of a parameter's trend over the map. A level is in the parameter's unit."""

    parameter: str
    term: str = Field(description='"level", "bank_1", "bank_2" or "slope".')
    value: float
    std: float = Field(gt=0)


class Profile(Record):
    """A normal distribution of the trends' coefficients."""

    results: int = Field(ge=0, description="How many results, one per run and bank, it rests on.")
    coefficients: list[Coefficient]
    correlation: list[list[float]] = Field(description="Of the coefficients, in their order.")
    cylinder_log_odds: float = Field(description="For a film per cylinder over one per bank.")

    @property
    def id(self) -> str:
        """A name that depends on the numbers alone. Stored results hold it: keep the recipe."""
        names = [f"{each.parameter}.{each.term}" for each in self.coefficients]
        numbers = [number for each in self.coefficients for number in (each.value, each.std)]
        numbers += [number for row in self.correlation for number in row]
        # Adding zero turns −0.0 into 0.0.
        text = json.dumps([names, [number + 0.0 for number in (*numbers, self.cylinder_log_odds)]])
        return hashlib.sha256(text.encode()).hexdigest()[:12]
