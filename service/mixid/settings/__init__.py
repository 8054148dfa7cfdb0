"""The settings: one TOML file in which every key has a default."""

from mixid.settings.load import load_settings
from mixid.settings.root import Settings

__all__ = ["Settings", "load_settings"]
