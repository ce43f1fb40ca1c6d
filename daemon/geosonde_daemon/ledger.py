"""The ledger: what has been done and what has not, in SQLite."""

import json
import sqlite3
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

from geosonde.errors import ServiceError
from geosonde.steps.task import Outcome, Slot
from geosonde_daemon.records import Fault, Job, SlotRecord, State

FORMAT = 1  # the schema's version, kept in `user_version`
# Records are JSON, with what we search by repeated in columns.
_SCHEMA = f"""
BEGIN IMMEDIATE;
CREATE TABLE IF NOT EXISTS slots (
    time TEXT, platform TEXT, region TEXT, state TEXT, closed REAL, record TEXT, PRIMARY KEY (time, platform, region)
);
CREATE INDEX IF NOT EXISTS slots_by_state ON slots (state, time);
CREATE INDEX IF NOT EXISTS slots_by_closing ON slots (closed);
CREATE TABLE IF NOT EXISTS forecasts (source BLOB PRIMARY KEY, state TEXT, finished REAL, record TEXT);
CREATE INDEX IF NOT EXISTS forecasts_by_finishing ON forecasts (finished);
CREATE TABLE IF NOT EXISTS followups (number INTEGER PRIMARY KEY AUTOINCREMENT, record TEXT);
CREATE TABLE IF NOT EXISTS facts (name TEXT PRIMARY KEY, value TEXT);
PRAGMA user_version = {FORMAT};
COMMIT;
"""
_DAMAGE = sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR


class LedgerDamagedError(ServiceError):
    """The ledger cannot be believed. The daemon sets it aside and builds another."""


class LedgerUnavailableError(ServiceError):
    """The ledger cannot be used just now: the disk is full, say."""


class Followup(NamedTuple):
    """Something owed to a product: a site's task, or with no name its announcement."""

    task: str
    values: dict[str, str]


class Ledger:
    """One connection, for one thread."""

    def __init__(self, path: Path, *, read_only: bool = False) -> None:
        self.path = path
        with self._translating():
            uri = f"{path.absolute().as_uri()}?mode={'ro' if read_only else 'rwc'}"
            self._connection = sqlite3.connect(uri, uri=True, timeout=10)
        try:
            self._prepare(read_only)
        except BaseException:
            self.close()
            raise

    def _prepare(self, read_only: bool) -> None:
        version = self._query("PRAGMA user_version")[0][0]
        if version > FORMAT:
            raise ServiceError(f"{self.path}: it has format {version}, and this geosonde reads up to {FORMAT}")
        self.is_new = version == 0
        if not read_only:
            self._query("PRAGMA journal_mode = WAL")
            if self.is_new:
                with self._translating():
                    self._connection.executescript(_SCHEMA)
        self._inode = self.path.stat().st_ino

    def __enter__(self) -> "Ledger":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """End the connection."""
        self._connection.close()

    def verify(self, *, thorough: bool) -> None:
        """Raise if the file has gone from under us, or with `thorough` if any page of it is damaged."""
        if not self.path.exists() or self.path.stat().st_ino != self._inode:
            raise LedgerDamagedError(f"{self.path}: the ledger was removed or replaced")
        if thorough and (verdict := self._query("PRAGMA quick_check(1)")[0][0]) != "ok":
            raise LedgerDamagedError(f"{self.path}: the ledger is damaged: {' '.join(verdict.split())}")

    def slot(self, slot: Slot) -> SlotRecord | None:
        """Return one slot's record."""
        found = self._slots("WHERE time = ? AND platform = ? AND region = ?", _key(slot))
        return found.get(slot)

    def open_slots(self, limit: int = -1) -> dict[Slot, SlotRecord]:
        """Return the slots that are not finished, newest first."""
        return self._slots("WHERE state IN ('waiting', 'running') ORDER BY time DESC LIMIT ?", (limit,))

    def recent_slots(self, limit: int, **equal: str | None) -> dict[Slot, SlotRecord]:
        """Return the newest slots; only those of this `platform`, `region` or `state`, or `before` this time."""
        tests = {"platform": "platform = ?", "region": "region = ?", "state": "state = ?", "before": "time < ?"}
        given = {tests[name]: value for name, value in equal.items() if value is not None}
        where = " AND ".join(given) or "1"
        return self._slots(f"WHERE {where} ORDER BY time DESC, platform, region LIMIT ?", (*given.values(), limit))

    def forecast(self, source: str) -> Job | None:
        """Return the job of one forecast file."""
        return self._forecasts("WHERE source = ?", (_as_bytes(source),)).get(source)

    def recent_forecasts(self, limit: int) -> dict[str, Job]:
        """Return the jobs of forecast files: unfinished ones, then the latest."""
        return self._forecasts("ORDER BY finished IS NOT NULL, finished DESC LIMIT ?", (limit,))

    def save(
        self,
        slots: Mapping[Slot, SlotRecord],
        forecasts: Mapping[str, Job] | None = None,
        followups: Iterable[Followup] = (),
    ) -> None:
        """Write records, all or none."""
        with self._translating(), self._connection as connection:
            connection.executemany(
                "REPLACE INTO slots VALUES (?, ?, ?, ?, ?, ?)",
                [(*_key(slot), record.state, record.closed, _encode(record)) for slot, record in slots.items()],
            )
            connection.executemany(
                "REPLACE INTO forecasts VALUES (?, ?, ?, ?)",
                [(_as_bytes(path), job.state, job.finished, _encode(job)) for path, job in (forecasts or {}).items()],
            )
            connection.executemany("INSERT INTO followups (record) VALUES (?)", [(json.dumps(f),) for f in followups])

    def followups(self) -> dict[int, Followup]:
        """Return what is owed, oldest first, by number."""
        rows = self._query("SELECT number, record FROM followups ORDER BY number")
        with self._translating():
            return {number: Followup(*json.loads(record)) for number, record in rows}

    def settle_followup(self, number: int) -> None:
        """Strike one off."""
        self._query("DELETE FROM followups WHERE number = ?", (number,))

    def fact(self, name: str) -> str | None:
        """Return a stored note."""
        return next((value for (value,) in self._query("SELECT value FROM facts WHERE name = ?", (name,))), None)

    def set_fact(self, name: str, value: str) -> None:
        """Store a note."""
        self._query("REPLACE INTO facts VALUES (?, ?)", (name, value))

    def prune(self, before: float, images: Collection[tuple[str, datetime]], sources: Collection[str]) -> int:
        """Forget what finished before a time, but for inputs still in the import folders, which would run again."""
        old = self._query("SELECT time, platform, region FROM slots WHERE closed < ?", (before,))
        slots = [row for row in old if (row[1], datetime.fromisoformat(row[0])) not in images]
        old = self._query("SELECT source FROM forecasts WHERE finished < ?", (before,))
        forecasts = [row for row in old if _as_text(row[0]) not in sources]
        with self._translating(), self._connection as connection:
            where = "time = ? AND platform = ? AND region = ? AND closed IS NOT NULL"
            connection.executemany(f"DELETE FROM slots WHERE {where}", slots)  # noqa: S608
            connection.executemany("DELETE FROM forecasts WHERE source = ?", forecasts)
        return len(slots) + len(forecasts)

    def _slots(self, clauses: str, values: tuple) -> dict[Slot, SlotRecord]:
        rows = self._query(f"SELECT time, platform, region, record FROM slots {clauses}", values)  # noqa: S608
        with self._translating():
            return {
                Slot(row[1], row[2], datetime.fromisoformat(row[0])): _slot_record(json.loads(row[3])) for row in rows
            }

    def _forecasts(self, clauses: str, values: tuple) -> dict[str, Job]:
        rows = self._query(f"SELECT source, record FROM forecasts {clauses}", values)  # noqa: S608
        with self._translating():
            return {_as_text(source): _job(json.loads(record)) for source, record in rows}

    def _query(self, statement: str, values: tuple = ()) -> list[Any]:
        with self._translating(), self._connection as connection:
            return connection.execute(statement, values).fetchall()

    @contextmanager
    def _translating(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.DatabaseError as error:
            if getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT) & 0xFF in _DAMAGE:
                raise LedgerDamagedError(f"{self.path}: the ledger is damaged: {error}") from error
            raise LedgerUnavailableError(f"{self.path}: the ledger cannot be used: {error}") from error
        except (ValueError, KeyError, TypeError) as error:
            raise LedgerDamagedError(f"{self.path}: a record in the ledger is damaged: {error!r}") from error


def _key(slot: Slot) -> tuple[str, str, str]:
    return f"{slot.time:%Y-%m-%dT%H:%M:%SZ}", slot.platform, slot.region


def _as_bytes(path: str) -> bytes:
    return path.encode("utf-8", "surrogateescape")  # a file's name need not be valid text


def _as_text(path: bytes) -> str:
    return path.decode("utf-8", "surrogateescape")


def _encode(record: SlotRecord | Job) -> str:
    return json.dumps(asdict(record, dict_factory=lambda items: {k: v for k, v in items if k != "retry_at"}))


def _job(values: dict[str, Any]) -> Job:
    outcome, fault = values["outcome"] and Outcome(**values["outcome"]), values["fault"] and Fault(values["fault"])
    values.update(state=State(values["state"]), outcome=outcome, fault=fault)
    return Job(**values)


def _slot_record(values: dict[str, Any]) -> SlotRecord:
    values |= {name: tuple(values[name]) for name in ("segments", "files", "forecast")}
    jobs = {step: _job(job) for step, job in values["jobs"].items()}
    values.update(state=State(values["state"]), jobs=jobs)
    return SlotRecord(**values)
