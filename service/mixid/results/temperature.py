"""Which results are of a warm engine, and which are of one temperature.

No setting enters. `limits.min_coolant_c` says when a run may start, and whoever lowers it to run on
a cooled engine does not make that engine warm.
"""

WARM_FROM_C = 70.0
"""From this coolant temperature on, the film hardly changes."""
SAME_TEMPERATURE_K = 6.0
"""A test cell holds its coolant within such a span."""


def is_warm(coolant_c: float | None) -> bool:
    """An unknown temperature counts as warm."""
    return coolant_c is None or coolant_c >= WARM_FROM_C


def are_alike(one_c: float | None, other_c: float | None) -> bool:
    """Whether a film that was measured at one temperature holds at the other."""
    if is_warm(one_c) and is_warm(other_c):
        return True
    return one_c is not None and other_c is not None and abs(one_c - other_c) <= SAME_TEMPERATURE_K
