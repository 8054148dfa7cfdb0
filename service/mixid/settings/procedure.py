"""`[procedure]` and `[limits]`."""

from mixid.settings.section import Section


class ProcedureSettings(Section):
    """The course of a run."""


class LimitSettings(Section):
    """What a run may do to the engine, and when it is aborted."""
