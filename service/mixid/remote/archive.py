"""Outcomes that can be listed, read and amended: a daemon's store, or files of results.

Every method may block on the disk, and raises InputError.
"""

import json
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from pydantic import ValidationError

from mixid.maps.tries import repeated
from mixid.remote.filters import Filter
from mixid.remote.messages import RESULT_TOPICS
from mixid.results.amendments import Amendment, add_amendment, checked_text, read_amendments
from mixid.results.listing import Entry
from mixid.results.load import Outcomes, append_outcomes, current, read_results
from mixid.results.proof import Proof
from mixid.results.result import Result
from mixid_drivers.errors import InputError
from mixid_drivers.store import payloads_at, stored_heads
from mixid_drivers.text import valid_unicode

_END_OF_HEAD = b',"parameters":'
"""The keys of an Entry lie before this. It cannot occur in a text, whose quotes are escaped."""
_ALL = Filter()


class Archive(ABC):
    notes: list[str]
    """What could not be read."""

    def entries(
        self, wanted: Filter = _ALL, *, proofs: bool = False, superseded: bool = False
    ) -> list[Entry]:
        """Of the results, or else of the proofs, oldest first.

        A superseded result has no verdict that could be asked for.
        """
        found = self._entries(proofs)
        standing = current(found)
        ids = repeated([it for it in standing if wanted.campaign in (None, it.command_id)])
        for entry in standing:
            if entry.id in ids and not proofs:
                entry.is_repeated = True
        return list(
            filter(wanted.admits, found if superseded and not wanted.verdicts else standing)
        )

    def outcomes(self, entries: Sequence[Entry]) -> Outcomes:
        """The whole records, as amended."""
        found = Outcomes([], [], list(self.notes))
        for entry, line in zip(entries, self.lines(entries), strict=True):
            try:
                if entry.bank is None:
                    found.proofs.append(Proof.model_validate_json(line))
                else:
                    found.results.append(Result.model_validate_json(line))
            except ValidationError:
                found.notes.append(f"{entry.id} is damaged, and is left out")
        return found

    def run(self, run_id: str) -> Outcomes:
        """A run's results, or its proof. The id of one of its results will do too."""
        return self.outcomes(self._run(run_id))

    def campaign(self, campaign_id: str) -> Outcomes:
        wanted = Filter(campaign=campaign_id)
        if not (found := self.entries(wanted) + self.entries(wanted, proofs=True)):
            raise InputError(
                f"no result is of campaign {campaign_id}; `mixid results` shows the ids"
            )
        return self.outcomes(found)

    def exclude(self, run_id: str, reason: str) -> None:
        """Keep all banks of a run out of maps, profiles, tables and proofs."""
        if (text := checked_text(reason, "reason")) is None:
            raise InputError("give a reason for excluding the run")
        self._amend(self._run(run_id), excluded=text)

    def include(self, run_id: str) -> None:
        self._amend(self._run(run_id), excluded=None)

    def comment(self, run_id: str, text: str) -> None:
        """Replace a run's comment."""
        self._amend(self._run(run_id), comment=checked_text(text, "comment"))

    def _run(self, name: str) -> list[Entry]:
        for proofs in (False, True):
            found = self._entries(proofs, valid_unicode(name))
            if run_id := next((it.run_id for it in found if name in (it.run_id, it.id)), None):
                return current([it for it in found if it.run_id == run_id])
        raise InputError(f"no run has the id {name}; `mixid results` shows the ids")

    @abstractmethod
    def lines(self, entries: Sequence[Entry]) -> Iterator[str]:
        """Their JSON, as amended."""

    @abstractmethod
    def _entries(self, proofs: bool, name: str | None = None) -> list[Entry]:
        """Given the id of a run or of an outcome, those of other runs may be left out."""

    @abstractmethod
    def _amend(self, run: Sequence[Entry], **changes: str | None) -> None: ...


class StoredArchive(Archive):
    """A bench's folder, whether its daemon runs or not."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.notes = []

    def lines(self, entries: Sequence[Entry]) -> Iterator[str]:
        amendments = read_amendments(self.folder)
        payloads = payloads_at(self.folder, [entry.place for entry in entries])
        for entry, payload in zip(entries, payloads, strict=True):
            if found := amendments.get(entry.run_id):
                fields = json.loads(payload) | found.changes
                yield json.dumps(fields, ensure_ascii=False, separators=(",", ":"))
            else:
                yield payload

    def _entries(self, proofs: bool, name: str | None = None) -> list[Entry]:
        amendments, entries, damaged = read_amendments(self.folder), [], 0
        heads = stored_heads(
            self.folder, ["proof"] if proofs else RESULT_TOPICS, _END_OF_HEAD, name
        )
        for number, run_id, head, is_cut in heads:
            try:
                entry = Entry.model_validate_json(head + b"}" * is_cut)
            except ValidationError:
                damaged += 1
                continue
            entry.place, entry.run_id = number, run_id
            if found := amendments.get(run_id):
                entry.comment, entry.excluded = found.comment, found.excluded
            entries.append(entry)
        if damaged:
            self.notes = [f"{self.folder}: {damaged} stored outcome(s) are damaged, and left out"]
        return entries

    def _amend(self, run: Sequence[Entry], **changes: str | None) -> None:
        def amendment(so_far: Mapping[str, Amendment]) -> Amendment:
            last = so_far.get(run[0].run_id) or Amendment.model_validate(run[0])
            return last.followed_by(**changes)

        add_amendment(self.folder, amendment)


class FileArchive(Archive):
    """Files of results. An amended copy of a run is added to each file that holds the run."""

    def __init__(self, paths: Sequence[str | Path]) -> None:
        self._paths = paths
        self._read()

    def lines(self, entries: Sequence[Entry]) -> Iterator[str]:
        return (self._outcomes[entry.place].model_dump_json() for entry in entries)

    def _read(self) -> None:
        results, proofs, self.notes = read_results(self._paths)
        self._outcomes: list[Result | Proof] = [*results, *proofs]

    def _entries(self, proofs: bool, name: str | None = None) -> list[Entry]:
        return [
            Entry.model_validate(outcome).model_copy(update={"place": place})
            for place, outcome in enumerate(self._outcomes)
            if isinstance(outcome, Proof) == proofs
        ]

    def _amend(self, run: Sequence[Entry], **changes: str | None) -> None:
        new = Amendment.model_validate(self._outcomes[run[0].place]).followed_by(**changes)
        for path in self._paths:
            append_outcomes(
                path,
                lambda held: [
                    it.model_copy(update=new.changes) for it in held if it.run_id == new.run_id
                ],
            )
        self._read()
