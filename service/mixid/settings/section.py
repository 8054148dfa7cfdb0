"""What all sections of the settings share."""

from pathlib import Path
from typing import Annotated, Any, Final, Literal

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationInfo, WrapValidator


class Section(BaseModel):
    """Unknown keys and loosely typed values are refused: a typo must not pass for a default."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", strict=True, allow_inf_nan=False, serialize_by_alias=True
    )


AUTO: Final = "auto"
"""The default of a key whose value follows from other settings or from the data."""
Auto = Literal["auto"]


OR_AUTO = WrapValidator(lambda value, validate: value if value == AUTO else validate(value))
"""For a number that `Settings` puts in place of "auto" as it is built. Its users see no "auto"."""


def auto(description: str) -> Any:
    """A field with OR_AUTO."""
    return Field(AUTO, description=description)


def _beside_settings(path: Path, info: ValidationInfo) -> Path:
    folder: Path = (info.context or {}).get("folder", Path())
    return folder / path.expanduser()


SettingsPath = Annotated[Path, Field(strict=False), AfterValidator(_beside_settings)]
"""A path; a relative one starts at the folder of the settings file."""
