"""What is wrong with the daemon's surroundings just now."""

import logging

log = logging.getLogger(__name__)


class Problems:
    """One sentence per subject. Only changes are logged, so a long outage takes two lines."""

    def __init__(self) -> None:
        self._by_subject: dict[str, str] = {}

    def report(self, subject: str, problem: object) -> None:
        """Note a problem, in place of the subject's last."""
        if self._by_subject.get(subject) != str(problem):
            self._by_subject[subject] = str(problem)
            log.error("%s", problem)

    def clear(self, subject: str) -> None:
        """Note that a subject is in order."""
        if self._by_subject.pop(subject, None):
            log.info("%s: in order again", subject)

    def of(self, subject: str) -> str | None:
        """The subject's problem, if it has one."""
        return self._by_subject.get(subject)

    def all(self) -> tuple[str, ...]:
        """Every problem."""
        return tuple(self._by_subject.values())
