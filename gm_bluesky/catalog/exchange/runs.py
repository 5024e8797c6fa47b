"""Whole runs from one catalog to another, directly or through a file."""

import codecs
import contextlib
import gzip
import shlex
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from gm_bluesky._util.files import FilePath, Location, replacing
from gm_bluesky.catalog.access import sync_catalog
from gm_bluesky.catalog.exchange import readings
from gm_bluesky.catalog.exchange.result_files import NOUNS, load_result
from gm_bluesky.catalog.journal.file import (
    Documents,
    is_closed,
    journal_lines,
    parse_journal,
    read_journal,
)
from gm_bluesky.catalog.journal.folder import CatalogFolder
from gm_bluesky.catalog.journal.summary import start_of
from gm_bluesky.catalog.listing import open_listing
from gm_bluesky.catalog.open_runs import OpenRun
from gm_bluesky.catalog.playback import documents_of
from gm_bluesky.catalog.query import find_run, search_runs
from gm_bluesky.catalog.tiled import index
from gm_bluesky.errors import InputError
from gm_bluesky.records.outcomes import INTERRUPTED

SUFFIXES = (".jsonl", ".jsonl.gz")
# How a run's file starts, whatever its name is. The last is gzip's mark.
_RUN_STARTS = (b'{"gm_bluesky_journal"', b'["start"', b"\x1f\x8b")


@dataclass(frozen=True)
class Imported:
    """The uids of the runs that were added, and of those that the catalog had already."""

    added: list[str]
    known: list[str]


def export_run(run: Any, path: FilePath) -> None:
    """Write all of a run's documents to a ``.jsonl`` or ``.jsonl.gz`` file for `import_runs`."""
    name = Path(path).name.lower()
    if not name.endswith(SUFFIXES):
        raise InputError(f"A whole run is saved as {' or '.join(SUFFIXES)}, not as {name}.")
    opener = partial(gzip.open, compresslevel=1) if name.endswith(".gz") else open
    with replacing(path) as draft, opener(draft, "wb") as file:
        documents = run.as_interrupted() if isinstance(run, OpenRun) else documents_of(run)
        file.writelines(journal_lines(documents))


def import_runs(
    source: FilePath, path_or_uri: Location = None, *, runs: Iterable[str | int] = ()
) -> Imported:
    """Copy runs into a catalog from a file of `export_run`, a catalog folder or a Tiled server.

    `runs` names some runs of a source catalog, as `find_run` does; the default is all of them. A
    run keeps its uid and its scan id, and one that the catalog has already is left as it is,
    unless that is a torn copy and this one has more.
    """
    store = CatalogFolder.at(path_or_uri)
    result = Imported([], [])
    restored: set[str] | None = None
    for documents in _sources(source, list(runs)):
        _, start = first = next(documents)
        uid = start["uid"]
        if restored is None:
            store.create()
            restored = set() if store.server else set(store.uids()) - set(store.pending())
            restored -= index.stored_uids(store)
        lines: Iterable[bytes] = journal_lines([first], documents)
        if store.journal(uid).exists() and not (lines := _repair(store, uid, lines)):
            (result.added if uid in restored else result.known).append(uid)
            continue
        try:
            with store.claim(uid), replacing(store.journal(uid), durable=True) as draft:
                with draft.open("wb") as file:
                    file.writelines(lines)
                store.note_scan_id(start.get("scan_id"))
        except OSError as error:
            raise store.cannot_write(error) from error
        result.added.append(uid)
    sync_catalog(path_or_uri)
    return result


def _repair(store: CatalogFolder, uid: str, lines: Iterable[bytes]) -> list[bytes]:
    """The lines, if they are a better copy than the store's damaged or torn one; else none."""
    journal, readable = store.journal(uid), start_of(store, uid) is not None
    if readable and (is_closed(journal) or (uid in store.pending() and store.is_live(uid))):
        return []
    whole = list(lines)
    emitted = whole[:-1] if INTERRUPTED.encode() in whole[-1] else whole
    return whole if not readable or sum(map(len, emitted)) > journal.stat().st_size else []


def _sources(source: FilePath, runs: list[str | int]) -> Iterator[Documents]:
    if "://" not in str(source) and Path(source).expanduser().is_file():
        if runs:
            raise InputError(f"{source} holds one run, so there are no runs to choose from.")
        yield _read_file(Path(source).expanduser())
        return
    origin = CatalogFolder.at(source)
    if not origin.server and not origin.exists():
        raise InputError(f"{source} is neither an exported run nor a catalog. Check the name.")
    if origin.server or runs:
        catalog = open_listing(source)
        chosen = [find_run(catalog, name) for name in runs]
        everything = (catalog[row["uid"]] for row in search_runs(catalog)[::-1] if row["outcome"])
        yield from map(documents_of, chosen or everything)
        return
    # Straight from the journals, which needs no Tiled and no right to write there.
    for uid in origin.finished():
        if start_of(origin, uid):
            yield read_journal(origin.journal(uid))


def _refuse_other_export(path: Path) -> None:
    """Say what a file is, and what to do with it, if its ending is that of another export."""
    if path.suffix.lower() not in (".json", *readings.SUFFIXES):
        return
    noun = None
    with contextlib.suppress(InputError):
        noun = NOUNS[type(load_result(path))]
    if noun:
        option = "--bench" if noun == "fit" else f"--{noun}"
        raise InputError(
            f"{path} holds a {noun}, not a run, and needs no import. Give its name to {option}, "
            f"or look at it with: gm-bluesky show {shlex.quote(str(path))}"
        )
    raise InputError(
        f"{path} is not a run of 'gm-bluesky export', which ends in {' or '.join(SUFFIXES)}. "
        f"If it holds readings, fit them with: gm-bluesky fit {shlex.quote(str(path))}"
    )


def _read_file(path: Path) -> Documents:
    """Yield the documents of an exported run, and refuse a file that holds less or more."""
    with path.open("rb") as raw:
        if not raw.peek(1).removeprefix(codecs.BOM_UTF8).startswith(_RUN_STARTS):
            _refuse_other_export(path)
        if raw.peek(2).startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            raise InputError(
                f"{path} was saved again as UTF-16. Use the file that export wrote, or save it "
                "as UTF-8."
            )
        file = gzip.GzipFile(fileobj=raw) if raw.peek(2).startswith(b"\x1f\x8b") else raw
        try:
            yield from parse_journal(file, str(path), strict=True)
            if any(line.strip() for line in file):
                raise InputError(f"{path} goes on after its run ends. Keep one run a file.")
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise InputError(f"{path} is damaged ({error}). Copy it again.") from error
        except RecursionError:
            raise InputError(f"{path} is nested too deeply to be an exported run.") from None
