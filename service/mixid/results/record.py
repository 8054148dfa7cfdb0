"""The base of everything that is published or stored as JSON."""

from pydantic import BaseModel, ConfigDict


class Record(BaseModel):
    """Strict JSON: no NaN or Infinity. Unknown keys are kept, so newer files still open whole."""

    model_config = ConfigDict(
        frozen=True, allow_inf_nan=False, extra="allow", serialize_by_alias=True
    )
