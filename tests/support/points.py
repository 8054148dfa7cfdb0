"""The operating points of the virtual engine's map."""

from mixid.simulator.engine_map import _table


def map_points() -> list[tuple[float, float]]:
    """Speed and load of each published point."""
    return [(speed, load) for speed, rows in _table().items() for load in rows[:, 0].tolist()]
