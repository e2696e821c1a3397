"""A history in SQLite or PostgreSQL. Both take the same statements, through Python's database interface.

To change the tables, raise VERSION, migrate each older version in `_prepare`, and add a fixture.
"""

import json
import logging
import os
import re
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field
from math import inf
from pathlib import Path
from typing import Any, NamedTuple

from locbin._common.errors import LocbinError
from locbin.formats.files import OWNER_ONLY, FilePath, open_input, unwritable
from locbin.formats.times import DAY_S
from locbin.history.past import SEAM_S, Interval, Past, Row, targets_called, within, without
from locbin.history.stays import LONGEST_SPAN_S, Span

VERSION = 1
DAYS = 90.0
PATIENCE_S = 5
# Bounds that both databases take for "any time".
FOR_EVER_S = 1e12
TABLES = {
    "facts": "name TEXT PRIMARY KEY, value TEXT NOT NULL",
    "targets": "target TEXT PRIMARY KEY, name TEXT NOT NULL, seen_s FLOAT NOT NULL, has_left INT NOT NULL",
    "spans": (
        "target TEXT, layer INTEGER, from_s FLOAT, to_s FLOAT NOT NULL, since_s FLOAT NOT NULL, "
        "room TEXT NOT NULL, floor TEXT NOT NULL, x FLOAT, y FLOAT, PRIMARY KEY (target, from_s, layer)"
    ),
    "listening": "from_s FLOAT PRIMARY KEY, to_s FLOAT NOT NULL",
}
_SPANS = f"SELECT {', '.join(Span._fields)} FROM locbin_spans WHERE "
_URL = re.compile(r"[a-z][a-z0-9+]+://", re.IGNORECASE)


class DatabaseError(LocbinError):
    """The database is down, full or busy, which may pass."""


class Target(NamedTuple):
    """Unless it `has_left`, which is 0 or 1, its latest stay may go on."""

    target: str
    name: str
    seen_s: float
    has_left: int


class Rewrite(NamedTuple):
    """These spans take the place of all that was worked out earlier from a target's late readings."""

    target: str
    period: Interval
    spans: list[Span]


@dataclass
class Changes:
    """What is written at once. A span or a spell of listening replaces the one that begins with it.

    `undone` are all the late readings that have still to be located, so that a crash does not lose them.
    """

    now_s: float = 0.0
    spans: dict[tuple[str, float], Span] = field(default_factory=dict)
    targets: list[Target] = field(default_factory=list)
    listening: dict[float, float] = field(default_factory=dict)
    rewrites: list[Rewrite] = field(default_factory=list)
    site: Row | None = None
    undone: list[Any] | None = None


def is_history(source: object) -> bool:
    if not isinstance(source, str | os.PathLike):
        return False
    if _URL.match(str(source)):
        return True
    if not Path(source).is_file():
        return False
    with open_input(source) as stream:
        return stream.read(16) == b"SQLite format 3\0"


class _Session:
    """Statements are written with SQLite's mark for a value."""

    def __init__(self, connection: Any, mark: str) -> None:
        self._cursor = connection.cursor()
        self._mark = mark

    def run(self, statement: str, *values: object) -> Any:
        return self._cursor.execute(statement.replace("?", self._mark), values)

    def put(self, table: str, key: str, columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        marks = ", ".join([self._mark] * len(columns))
        updates = ", ".join(
            f"{column} = excluded.{column}" for column in columns if column not in key.split(", ")
        )
        into = f"INSERT INTO locbin_{table} ({', '.join(columns)}) VALUES ({marks})"
        self._cursor.executemany(f"{into} ON CONFLICT ({key}) DO UPDATE SET {updates}", list(rows))

    def put_spans(self, spans: Iterable[Span]) -> None:
        self.put("spans", "target, from_s, layer", Span._fields, spans)

    def put_fact(self, name: str, value: object) -> None:
        self.put("facts", "name", ("name", "value"), [(name, json.dumps(value))])

    def fact(self, name: str) -> Any:
        row = self.run("SELECT value FROM locbin_facts WHERE name = ?", name).fetchone()
        return json.loads(row[0]) if row else None

    def spans(self, target: str | None, period: Interval, most: float = inf) -> list[Span]:
        from_s, to_s = max(period[0], -FOR_EVER_S), min(period[1], FOR_EVER_S)
        statement = _SPANS + "from_s BETWEEN ? AND ? AND to_s >= ?"
        values: list[object] = [from_s - LONGEST_SPAN_S, to_s, from_s]
        if target is not None:
            statement += " AND target = ?"
            values.append(target)
        return [*map(Span._make, self.run(f"{statement} LIMIT ?", *values, int(min(most + 1, 2**62))))]


class History:
    """`source` is a file or a URL. No message repeats a URL, which may hold a password.

    Rows are kept for so many `days`. With None, that is as many as were last given for this history.
    """

    def __init__(self, source: FilePath, days: float | None = None) -> None:
        self.path = None if _URL.match(str(source)) else Path(source)
        self.name = str(source) if self.path else "PostgreSQL"
        self._source = str(source)
        self._days = days
        self._site: Row | None = None
        self._errors: Any = sqlite3.Error
        self._writer: Any = None
        if self.path is None:
            if not re.match(r"postgres(ql)?://", self._source):
                raise LocbinError("a history must be a file's name, or a URL that starts with postgresql://.")
            self._errors = _psycopg().Error

    def read(self, wanted: Sequence[str], period: Interval, most: float = inf) -> Past:
        """Return the past of the targets with these ids or names, or of all. Refuse over `most` spans."""
        with self._reading() as session:
            names = dict(session.run("SELECT target, name FROM locbin_targets").fetchall())
            targets = targets_called(wanted, names) if wanted else [None]
            spans = [span for target in targets for span in session.spans(target, period, most)]
            if len(spans) > most:
                raise LocbinError(
                    "that period holds too many stays for one answer. Ask for one target, or for a shorter "
                    "period."
                )
            listened = session.run("SELECT from_s, to_s FROM locbin_listening").fetchall()
            last = session.run(
                "SELECT from_s, to_s FROM locbin_spans ORDER BY from_s DESC LIMIT 1"
            ).fetchone()
            return Past(
                within(spans, *period), names, listened, last_seen_s=last and max(last[0], last[1] - SEAM_S)
            )

    def site(self) -> Row:
        with self._reading() as session:
            return dict(session.fact("site") or {})

    def open_stays(self) -> list[Span]:
        """Make the history if need be. Return the last span of each target that has not left."""
        with self._writing() as session:
            present = session.run("SELECT target FROM locbin_targets WHERE has_left = 0").fetchall()
            latest = _SPANS + "target = ? AND layer = 0 ORDER BY from_s DESC LIMIT 1"
            return [Span(*row) for (target,) in present for row in session.run(latest, target)]

    def undone(self) -> list[Any]:
        with self._writing() as session:
            return list(session.fact("undone") or ())

    def write(self, changes: Changes) -> None:
        """Write all of the changes or none, and delete what has grown too old."""
        self._site = changes.site or self._site
        with self._writing() as session:
            if changes.site:
                session.put_fact("site", changes.site)
            if changes.undone is not None:
                session.put_fact("undone", changes.undone)
            session.put_spans(changes.spans.values())
            session.put("targets", "target", Target._fields, changes.targets)
            session.put("listening", "from_s", ("from_s", "to_s"), changes.listening.items())
            for rewrite in changes.rewrites:
                _rewrite(session, rewrite)
            oldest_s = changes.now_s - DAY_S * session.fact("days")
            session.run("DELETE FROM locbin_spans WHERE from_s < ? AND to_s < ?", oldest_s, oldest_s)
            session.run("DELETE FROM locbin_targets WHERE seen_s < ?", oldest_s)
            session.run("DELETE FROM locbin_listening WHERE to_s < ?", oldest_s)

    def close(self) -> None:
        writer = self._writer
        self._writer = None
        if writer:
            writer.close()

    @contextmanager
    def _reading(self) -> Iterator[_Session]:
        """Any thread may read, since each has a connection of its own."""
        with self._naming_the_cause("read"), closing(self._connect()) as connection:
            session = self._session(connection)
            self._check(session, may_be_new=False)
            yield session

    @contextmanager
    def _writing(self) -> Iterator[_Session]:
        with self._naming_the_cause("written"):
            try:
                is_new = self._writer is None
                if is_new:
                    self._make_file()
                    self._writer = self._connect()
                session = self._session(self._writer)
                if self.path:
                    session.run("BEGIN IMMEDIATE")
                if is_new:
                    self._prepare(session)
                yield session
                self._writer.commit()
            except Exception:
                self.close()
                raise

    @contextmanager
    def _naming_the_cause(self, done: str) -> Iterator[None]:
        try:
            yield
        except self._errors as error:
            if getattr(error, "sqlite_errorname", "") in ("SQLITE_NOTADB", "SQLITE_CORRUPT"):
                raise LocbinError(
                    f"{self.name}: this file is not a history, or it is damaged. Name another file."
                ) from None
            if not self.path and isinstance(error, _psycopg().ProgrammingError) and error.sqlstate is None:
                raise LocbinError("a history's URL is postgresql://USER@HOST:PORT/DATABASE.") from None
            cause = str(error).strip().partition("\n")[0].rstrip(".").removeprefix("connection failed: ")
            raise DatabaseError(f"{self.name} cannot be {done}: {cause}.") from None

    def _make_file(self) -> None:
        try:
            if self.path and not self.path.exists():
                self.path.touch(OWNER_ONLY)
        except OSError as error:
            raise DatabaseError(str(unwritable(self.name, error))) from None

    def _connect(self) -> Any:
        if self.path is None:
            return _psycopg().connect(
                self._source, connect_timeout=PATIENCE_S, tcp_user_timeout=3000 * PATIENCE_S
            )
        address = f"{self.path.resolve().as_uri()}?mode=rw"
        connection = sqlite3.connect(
            address, PATIENCE_S, uri=True, isolation_level=None, check_same_thread=False
        )
        connection.execute("PRAGMA secure_delete = ON")  # What is deleted must not stay in free pages.
        return connection

    def _session(self, connection: Any) -> _Session:
        return _Session(connection, "?" if self.path else "%s")

    def _check(self, session: _Session, may_be_new: bool) -> bool:
        """Return whether the tables are there. A server's database may hold those of other programs too."""
        of_a_file = "SELECT name FROM sqlite_master WHERE type = 'table'"
        of_a_server = "SELECT tablename FROM pg_tables WHERE schemaname = ANY(current_schemas(false))"
        tables = {name for (name,) in session.run(of_a_file if self.path else of_a_server)}
        if "locbin_facts" not in tables:
            if not may_be_new or (self.path and tables):
                raise LocbinError(f"{self.name}: this database holds no history of locbin's.")
            return False
        if session.fact("version") > VERSION:
            raise LocbinError(f"{self.name}: a later locbin has written this history. Upgrade locbin.")
        return True

    def _prepare(self, session: _Session) -> None:
        lock = "SELECT pg_try_advisory_lock(hashtext('locbin ' || current_schema()))"
        if not self.path and not session.run(lock).fetchone()[0]:
            raise LocbinError("another locbin is writing to this history. Stop it, or use another database.")
        if not self._check(session, may_be_new=True):
            for table, columns in TABLES.items():
                # SQLite then keeps a target's spans side by side.
                session.run(f"CREATE TABLE locbin_{table} ({columns})" + " WITHOUT ROWID" * bool(self.path))
            session.run("CREATE INDEX locbin_spans_by_time ON locbin_spans (from_s)")
            session.put_fact("version", VERSION)
            session.put_fact("site", self._site)
        session.put_fact("days", self._days or session.fact("days") or DAYS)
        if self.path:
            with suppress(OSError):
                self.path.chmod(OWNER_ONLY)


def _rewrite(session: _Session, rewrite: Rewrite) -> None:
    target, period, spans = rewrite
    for old in session.spans(target, period):
        if old.layer:
            session.run("DELETE FROM locbin_spans WHERE target = ? AND layer = ? AND from_s = ?", *old[:3])
            session.put_spans(without(old, [period]))
    session.put_spans(spans)


def _psycopg() -> Any:
    try:
        import psycopg
    except ImportError:
        raise LocbinError(
            "PostgreSQL needs psycopg, which is in an extra. In the project's folder: "
            'pip install ".[postgres]"'
        ) from None
    logging.getLogger("psycopg").setLevel(logging.ERROR)  # It also logs the errors that it raises.
    return psycopg
