"""The daemon's present problems with bus, broker and disk, as the status lists them."""

import logging

from mixid_drivers.text import valid_unicode

log = logging.getLogger(__name__)


class Health:
    """One sentence per subject. Only changes are logged, so a long outage takes two lines."""

    def __init__(self) -> None:
        self._by_subject: dict[str, str] = {}

    def report(self, subject: str, problem: object) -> None:
        """Note a problem, in place of the subject's last."""
        sentence = valid_unicode(str(problem))  # it may hold a path, and goes into the status
        if self._by_subject.get(subject) != sentence:
            self._by_subject[subject] = sentence
            log.error("%s", sentence)

    def clear(self, subject: str) -> None:
        """Note that a subject is in order."""
        if self._by_subject.pop(subject, None):
            log.info("%s: in order again", subject)

    def update(self, subject: str, problem: str | None) -> None:
        """Report a problem, or clear the subject if there is none."""
        if problem:
            self.report(subject, problem)
        else:
            self.clear(subject)

    def of(self, subject: str) -> str | None:
        """The subject's problem, if it has one."""
        return self._by_subject.get(subject)

    def all(self) -> tuple[str, ...]:
        """Every present problem."""
        return tuple(self._by_subject.values())
