"""What a list shows of an outcome. It is quick to read, as these keys come first in its JSON."""

from datetime import datetime

from pydantic import BaseModel, ConfigDict

from mixid.results.result import Conditions, SetPoint
from mixid.results.times import began


class Entry(BaseModel):
    """Of a result, or of a proof."""

    model_config = ConfigDict(from_attributes=True, allow_inf_nan=False)

    id: str
    run_id: str = ""
    command_id: str | None = None
    supersedes: str | None = None
    time: str | None = None
    comment: str | None = None
    excluded: str | None = None
    bank: int | None = None
    """None for a proof."""
    speed_rpm: float | None = None
    load_pct: float | None = None
    set_point: SetPoint | None = None
    conditions: Conditions = Conditions()
    status: str
    reason: str | None = None
    is_repeated: bool = False
    """It failed, but its point converged in another try."""
    place: int = 0
    """Where its archive has the whole outcome."""

    @property
    def began(self) -> datetime | None:
        return began(self.time, self.run_id)

    @property
    def campaign(self) -> str | None:
        return self.command_id if self.set_point else None

    @property
    def verdict(self) -> str:
        """The status, or "excluded", or "repeated"."""
        return "excluded" if self.excluded else "repeated" if self.is_repeated else self.status
