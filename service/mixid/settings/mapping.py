"""`[mapping]`."""

from mixid.settings.section import Section


class MappingSettings(Section):
    """Where the bench's signals are."""
