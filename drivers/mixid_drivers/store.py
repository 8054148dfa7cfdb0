"""Runs, outcomes and campaigns in SQLite, with an outbox. Every call may block on the disk."""

import contextlib
import os
import sqlite3
import time
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from mixid_drivers.errors import InputError, SentenceError

FORMAT_VERSION = 1
FILE_NAME = "results.sqlite"
LOCK_NAME = "lock"
RESERVE_BYTES = 1 << 20
"""The size of a file that is written when a run starts, and deleted if its outcomes need room."""

_PAGE_ROWS = 100
_HEAD_BYTES = 1536
_SCHEMA = f"""
BEGIN;
CREATE TABLE identity (token TEXT NOT NULL);
INSERT INTO identity VALUES (lower(hex(randomblob(6))));
CREATE TABLE runs (id TEXT PRIMARY KEY, command_id TEXT UNIQUE);
CREATE TABLE outcomes (
    number INTEGER PRIMARY KEY,
    id TEXT NOT NULL UNIQUE,
    run_id TEXT NOT NULL REFERENCES runs,
    topic TEXT NOT NULL,
    payload TEXT NOT NULL,
    state TEXT NOT NULL CHECK (state IN ('provisional', 'due', 'delivered'))
);
CREATE TABLE campaigns (
    number INTEGER PRIMARY KEY,
    command_id TEXT NOT NULL UNIQUE,
    payload TEXT NOT NULL,
    saved_s REAL NOT NULL
);
CREATE INDEX by_run ON outcomes (run_id);
CREATE INDEX by_state ON outcomes (state);
PRAGMA user_version = {FORMAT_VERSION};
COMMIT;
"""


class StoreError(SentenceError):
    """The disk is full or failing. The message is one line."""


class Outcome(NamedTuple):
    """An MQTT message that ends a run, such as a result. It is stored before it is published."""

    id: str
    topic: str
    payload: str


class Store:
    """A bench's database, locked against a second writer. Use it from one thread at a time.

    An outcome is provisional, due (in the outbox) or delivered. A run is opened with provisional
    outcomes, and closing it replaces them. If the process dies first, they become due at the next
    start. So each run ends in exactly one set of outcomes. Refined results may be added later.
    """

    def __init__(self, folder: Path) -> None:
        """Raises InputError if the folder is unusable, too new or in use."""
        import fcntl  # here, as Windows has none and still reads stores

        self._path = folder / FILE_NAME
        self._reserve = folder / "reserve"
        with contextlib.ExitStack() as stack, _as_input_error(self._path):
            folder.mkdir(parents=True, exist_ok=True)
            try:
                lock = stack.enter_context((folder / LOCK_NAME).open("a"))
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(
                    f"{folder}: another daemon already serves this bench;"
                    " stop it, or give this one another bench name"
                ) from None
            self._database = sqlite3.connect(self._path, check_same_thread=False)
            stack.callback(self._database.close)
            self._database.execute("PRAGMA synchronous = EXTRA")
            self._database.execute("PRAGMA cache_size = 32")  # pages; old rows are not read again
            if _version(self._database, self._path) == 0:
                self._database.executescript(_SCHEMA)
            self.token: str = self._database.execute("SELECT token FROM identity").fetchone()[0]
            """A random identifier of this database."""
            self._write(("UPDATE outcomes SET state = 'due' WHERE state = 'provisional'",))
            self._resources = stack.pop_all()

    def close(self) -> None:
        """Close the database and release the lock."""
        self._resources.close()

    def run_of(self, command_id: str) -> str | None:
        """The run that a command started, if any."""
        rows = self._read("SELECT id FROM runs WHERE command_id = ?", command_id)
        return rows[0][0] if rows else None

    def has_campaign(self, command_id: str) -> bool:
        """Whether a command started a campaign."""
        return bool(self._read("SELECT 1 FROM campaigns WHERE command_id = ?", command_id))

    def save_campaign(self, command_id: str, payload: str) -> None:
        """Store a campaign's state, in place of its last."""
        insert = "INSERT OR REPLACE INTO campaigns (command_id, payload, saved_s) VALUES (?, ?, ?)"
        self._write((insert, command_id, payload, time.time()))

    def last_campaign(self) -> tuple[str, float] | None:
        """The state that was saved last, and its age in seconds."""
        rows = self._read("SELECT payload, saved_s FROM campaigns ORDER BY number DESC LIMIT 1")
        return (rows[0][0], time.time() - float(rows[0][1])) if rows else None

    def outcomes_of(self, run_id: str) -> list[Outcome]:
        """A run's outcomes; empty until the run has ended."""
        query = "SELECT id, topic, payload FROM outcomes WHERE run_id = ? AND state != ?"
        rows = self._read(f"{query} ORDER BY number", run_id, "provisional")
        return [Outcome(*row) for row in rows]

    def latest_runs(self, topic: str, count: int) -> list[str]:
        """The runs of the newest `count` outcomes on a topic, newest first."""
        query = f"SELECT run_id FROM outcomes WHERE topic = ? ORDER BY number DESC LIMIT {count:d}"
        rows = self._read(f"SELECT id FROM runs WHERE id IN ({query}) ORDER BY rowid DESC", topic)
        return [row[0] for row in rows]

    def latest_payloads(
        self, topics: Sequence[str], count: int, skipped: Collection[str] = ()
    ) -> list[str]:
        """The newest `count` outcomes on some topics, oldest first, less the runs in `skipped`."""
        marks = ", ".join("?" * len(topics))
        query = f"SELECT run_id, payload FROM outcomes WHERE topic IN ({marks})"
        rows = self._read(f"{query} ORDER BY number DESC LIMIT {count:d}", *topics)
        return [payload for run_id, payload in reversed(rows) if run_id not in skipped]

    def open_run(self, run_id: str, command_id: str | None, provisional: Sequence[Outcome]) -> None:
        """Note that a run starts. Fails unless there is room for its outcomes too."""
        with self._as_store_error():
            if not self._reserve.exists() or self._reserve.stat().st_size < RESERVE_BYTES:
                self._reserve.write_bytes(os.urandom(RESERVE_BYTES))  # zeros might be compressed
        self._write(
            ("INSERT INTO runs VALUES (?, ?)", run_id, command_id),
            *_inserts(run_id, provisional, "provisional"),
        )

    def cancel_run(self, run_id: str) -> None:
        """Forget a run that did not start after all."""
        self._write(
            ("DELETE FROM outcomes WHERE run_id = ?", run_id),
            ("DELETE FROM runs WHERE id = ?", run_id),
        )

    def close_run(self, run_id: str, outcomes: Sequence[Outcome]) -> None:
        """Store a run's outcomes, and make them due. Those that it has already stay as they are."""
        self._write(
            ("INSERT OR IGNORE INTO runs (id) VALUES (?)", run_id),
            ("DELETE FROM outcomes WHERE run_id = ? AND state = 'provisional'", run_id),
            *_inserts(run_id, outcomes, "due"),
        )

    def due(self, skipped: Collection[str] = ()) -> list[Outcome]:
        """The oldest outcomes that await delivery, but for those whose id is in `skipped`."""
        rows = self._read("SELECT id FROM outcomes WHERE state = 'due' ORDER BY number")
        ids = [row[0] for row in rows if row[0] not in skipped][:_PAGE_ROWS]
        query = "SELECT id, topic, payload FROM outcomes WHERE id = ?"
        return [Outcome(*self._read(query, id)[0]) for id in ids]

    def count_due(self) -> int:
        """How many outcomes await delivery."""
        return int(self._read("SELECT count(*) FROM outcomes WHERE state = 'due'")[0][0])

    def mark_delivered(self, ids: Sequence[str]) -> None:
        """Take outcomes out of the outbox. They stay in the store."""
        self._write(*(("UPDATE outcomes SET state = 'delivered' WHERE id = ?", id) for id in ids))

    def _read(self, query: str, *values: str) -> list[tuple[str, ...]]:
        with self._as_store_error():
            return self._database.execute(query, values).fetchall()

    def _write(self, *statements: "_Statement") -> None:
        with self._as_store_error():
            try:
                self._commit(statements)
            except sqlite3.OperationalError:
                self._reserve.unlink(missing_ok=True)
                self._commit(statements)

    def _commit(self, statements: Sequence["_Statement"]) -> None:
        with self._database:
            for statement in statements:
                self._database.execute(statement[0], statement[1:])

    @contextlib.contextmanager
    def _as_store_error(self) -> Iterator[None]:
        try:
            yield
        except (OSError, sqlite3.Error) as error:
            raise StoreError(_describe(self._path, error)) from None


_Statement = tuple[str, *tuple[str | float | None, ...]]


def stored_payloads(folder: Path, topics: Collection[str] | None = None) -> Iterator[str]:
    """The outcomes of ended runs, oldest first. Safe beside a writer. Raises InputError."""
    with _opened(folder) as database:
        for page in _ended(database, topics):
            yield from (_payload(database, number) for number, _ in page)


def stored_heads(
    folder: Path, topics: Collection[str], end: bytes, name: str | None = None
) -> Iterator[tuple[int, str, bytes, bool]]:
    """Of the same outcomes: number, run, the payload up to `end`, and whether it holds `end`.

    The rest of a payload, which is most of it, stays on the disk. With `name`, only those of
    the run that has this id, or has an outcome with it.
    """
    with _opened(folder) as database:
        for page in _ended(database, topics, name):
            with database:
                database.execute("BEGIN")  # one lock for the page is much quicker than one per row
                heads = [(*row, *_head(database, row[0], end)) for row in page]
            yield from heads


def _head(database: sqlite3.Connection, number: int, end: bytes) -> tuple[bytes, bool]:
    with database.blobopen("outcomes", "payload", number, readonly=True) as blob:
        if end not in (head := blob.read(_HEAD_BYTES)):
            head += blob.read()
    head, found, _ = head.partition(end)
    return head, bool(found)


def payloads_at(folder: Path, numbers: Sequence[int]) -> Iterator[str]:
    """Of the outcomes with these numbers. Raises InputError."""
    with _opened(folder) as database:
        for number in numbers:
            yield _payload(database, number)


def stored_campaign(folder: Path) -> str | None:
    """The state of the campaign that was saved last. Raises InputError."""
    with _opened(folder) as database:
        query = "SELECT payload FROM campaigns ORDER BY number DESC LIMIT 1"
        return next((str(row[0]) for row in database.execute(query).fetchall()), None)


def _payload(database: sqlite3.Connection, number: int) -> str:
    query = "SELECT payload FROM outcomes WHERE number = ?"
    return str(database.execute(query, [number]).fetchall()[0][0])


def _ended(
    database: sqlite3.Connection, topics: Collection[str] | None, name: str | None = None
) -> Iterator[list[tuple[int, str]]]:
    """Numbers and runs, in pages, as a slow consumer must not keep the writer locked out."""
    # The state is looked up in its index, since in a row it lies behind the payload.
    query = (
        "SELECT number, run_id, topic FROM outcomes WHERE number > :last AND number NOT IN"
        " (SELECT number FROM outcomes WHERE state = 'provisional')"
        + " AND run_id IN (:name, (SELECT run_id FROM outcomes WHERE id = :name))"
        * (name is not None)
        + f" ORDER BY number LIMIT {_PAGE_ROWS}"
    )
    last = 0
    is_made = database.execute("PRAGMA user_version").fetchall()[0][0]
    while is_made and (rows := database.execute(query, {"last": last, "name": name}).fetchall()):
        last = rows[-1][0]
        yield [(n, run_id) for n, run_id, topic in rows if topics is None or topic in topics]


@contextlib.contextmanager
def _opened(folder: Path) -> Iterator[sqlite3.Connection]:
    path = folder.absolute() / FILE_NAME
    with _as_input_error(path):
        if not path.exists():
            raise InputError(f"{path}: no daemon has stored anything here; check storage.folder")
        # Writing is allowed only so that SQLite can undo a transaction that a crash cut short.
        # By path, since SQLite refuses the URI of a Windows share, which names a host.
        with contextlib.closing(sqlite3.connect(path)) as database:
            _version(database, path)
            yield database


def _inserts(run_id: str, outcomes: Sequence[Outcome], state: str) -> list[_Statement]:
    insert = (
        "INSERT OR IGNORE INTO outcomes (id, topic, payload, run_id, state) VALUES (?, ?, ?, ?, ?)"
    )
    return [(insert, *outcome, run_id, state) for outcome in outcomes]


def _version(database: sqlite3.Connection, path: Path) -> int:
    version: int = database.execute("PRAGMA user_version").fetchone()[0]
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path}: written in format {version} by a newer mixid, and this one knows"
            f" {FORMAT_VERSION}; upgrade, or set another storage.folder"
        )
    return version


@contextlib.contextmanager
def _as_input_error(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, sqlite3.Error) as error:
        raise InputError(_describe(path, error)) from None
    except StoreError as error:
        raise InputError(str(error)) from None


def _describe(path: Path, error: Exception) -> str:
    cause = getattr(error, "strerror", None) or str(error)
    if "space" in cause or "full" in cause or "quota" in cause:
        return f"{path}: the disk is full; free some space"
    if "not a database" in cause or "malformed" in cause:
        return f"{path}: damaged ({cause}); move it away, and a new one is made"
    return f"{path}: {cause}; check the disk and storage.folder"
