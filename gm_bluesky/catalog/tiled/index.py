"""The embedded Tiled's SQLite tables, used without Tiled. No other file names a table.

Tiled takes seconds to import and a millisecond for each run that it lists, and cannot open files
that were moved. Its tables are not a public interface: tests/catalog/tiled/test_insides.py checks
what is assumed here, and pyproject.toml bounds the version.
"""

import contextlib
import heapq
import sqlite3
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, Literal

import orjson

from gm_bluesky.catalog.journal.file import Document
from gm_bluesky.catalog.journal.folder import CatalogFolder
from gm_bluesky.catalog.tiled import files

# A dotted path into a run's metadata, a comparison, and a number or text, or for "in" several.
Condition = tuple[str, Literal["eq", "ge", "le", "lt", "in"], Any]

_OPERATORS = {"eq": "=", "ge": ">=", "le": "<=", "lt": "<", "in": "IN"}
_RUNS = "FROM nodes WHERE parent = 0"


def stored_uids(store: CatalogFolder) -> set[str]:
    """The runs that Tiled has, in whole or in part."""
    return {uid for (uid,) in _rows(store, f"SELECT key {_RUNS}")}


def stored_runs(store: CatalogFolder) -> dict[str, tuple[Any, int | None]]:
    """For each run in Tiled, its scan id and the size of the journal that it was made from."""
    facts = "json_extract(metadata, '$.start.scan_id', '$.summary.journal_bytes')"
    rows = _rows(store, f"SELECT key, {facts} {_RUNS}")
    return {uid: tuple(orjson.loads(both)) for uid, both in rows}


def stored_metadata(store: CatalogFolder, uid: str) -> Document | None:
    """The metadata of one run in Tiled."""
    rows = _rows(store, f"SELECT metadata {_RUNS} AND key = ?", [uid])
    return next((orjson.loads(text) for (text,) in rows), None)


def search(
    store: CatalogFolder, conditions: list[Condition], newest: int | None, leave_out: list[str]
) -> Iterator[Document]:
    """The metadata of the runs in Tiled that match, or of the newest few of them.

    Each is parsed when it is asked for: thousands held at once keep the garbage collector busy.
    """
    tests, values = _where(conditions)
    query = f"SELECT metadata {_RUNS} AND key NOT IN (SELECT value FROM json_each(?)) AND {tests}"
    if newest:
        query += " ORDER BY json_extract(metadata, '$.start.time') DESC LIMIT ?"
        values.append(min(newest, 2**62))
    rows = _rows(store, query, [orjson.dumps(leave_out).decode(), *values])
    return (orjson.loads(text) for (text,) in rows)


def matching(
    runs: Iterable[Document], conditions: list[Condition], newest: int | None
) -> list[Document]:
    """Do as `search` does, and by the same rules, among other runs. Holds only those it returns."""
    found = passing(runs, conditions)
    return heapq.nlargest(newest, found, start_time) if newest else [*found]


def passing(runs: Iterable[Document], conditions: list[Condition]) -> Iterator[Document]:
    """The runs that match, each tested when it is asked for."""
    tests, values = _where(conditions)
    query = f"SELECT {tests} FROM (SELECT ? AS metadata)"
    with contextlib.closing(sqlite3.connect(":memory:", check_same_thread=False)) as database:
        for run in runs:
            text = orjson.dumps(run, default=str).decode() if conditions else ""
            if database.execute(query, [*values, text]).fetchone()[0]:
                yield run


def within(part: str, conditions: list[Condition]) -> list[Condition]:
    """The conditions on one part of the metadata, such as ``start``."""
    return [condition for condition in conditions if condition[0].startswith(f"{part}.")]


def start_time(run: Document) -> float:
    """When a run started, from its metadata."""
    return float(run["start"]["time"])


def copy_database(source: CatalogFolder, target: Path) -> bool:
    """Copy the database of a folder that may have moved, and have it name the files where they are.

    Runs that it has only in part are left out. Returns whether there was a sound one to copy.
    """
    made_in = files.stamp(source).get("in")
    if not made_in:
        return False
    old, new = (f"file://localhost{Path(at).as_posix()}/" for at in (made_in, source.folder))
    try:
        with _open(source) as original, contextlib.closing(sqlite3.connect(target)) as copy:
            original.backup(copy)
            copy.execute("PRAGMA foreign_keys = ON")
            with copy:
                copy.execute(f"DELETE {_RUNS} AND json_extract(metadata, '$.stop') IS NULL")
                copy.execute(
                    "UPDATE assets SET data_uri = ?2 || substr(data_uri, length(?1) + 1)"
                    " WHERE instr(data_uri, ?1) = 1",
                    (old, new),
                )
    except sqlite3.DatabaseError:
        target.unlink(missing_ok=True)
        return False
    return True


def _rows(store: CatalogFolder, query: str, arguments: Any = ()) -> list[Any]:
    if not files.stamp(store):
        return []
    try:
        with _open(store) as database:
            return database.execute(query, arguments).fetchall()
    except sqlite3.DatabaseError as error:
        if files.generation(store) and store.writable():
            raise files.damaged(store, error) from error
        return []  # nobody can mend it, or it is about to be made again: the journals will do


def _open(store: CatalogFolder) -> contextlib.closing[sqlite3.Connection]:
    uri = files.database(store).as_uri()
    database = sqlite3.connect(f"{uri}?mode={'rw' if store.writable() else 'ro'}", uri=True)
    try:
        database.execute("PRAGMA schema_version")
    except sqlite3.DatabaseError:
        database.close()
        if store.writable():
            raise
        # A database with a write-ahead log needs files beside it, unless it cannot change.
        database = sqlite3.connect(f"{uri}?immutable=1", uri=True)
    return contextlib.closing(database)


def _where(conditions: list[Condition]) -> tuple[str, list[Any]]:
    tests, values = ["true"], []
    for path, operator, value in conditions:
        operands = value if operator == "in" else [value]
        marks = ", ".join("?" * len(operands))
        tests.append(f"json_extract(metadata, ?) {_OPERATORS[operator]} ({marks})")
        values += ["$" + "".join(f'."{key}"' for key in path.split(".")), *operands]
    return " AND ".join(tests), values
