"""The ways in which ECUs compensate for manifold and film, one in each file."""

import importlib
import pkgutil

from mixid.model.strategies.strategy import Strategy


def strategies() -> dict[str, Strategy]:
    """By name."""
    for module in pkgutil.iter_modules(__path__):
        importlib.import_module(f"{__name__}.{module.name}")
    return {kind.name: kind() for kind in Strategy.__subclasses__()}
