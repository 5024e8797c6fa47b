"""Where a catalog keeps its files, and the locks that let several processes share them.

::

    format.json        the version of this layout
    journal/UID.jsonl  one per run: the only copy that matters
    pending/UID        marks a run that Tiled does not have yet, or has out of its turn
    locks/             held by the process that records a run, or that feeds Tiled
    scan_id            the highest scan id so far
    summaries/         what listings need of the runs that Tiled does not have
    index/             Tiled's files, made from the journals

For a Tiled server the same folder, without ``index/``, lives in the user's data folder. For a
folder that cannot be written to, all but ``journal/`` lives in the user's cache folder.
"""

import atexit
import contextlib
import errno
import functools
import hashlib
import json
import logging
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Self
from urllib.parse import quote, unquote, urlsplit

import platformdirs
from filelock import BaseFileLock, FileLock, Timeout

from gm_bluesky._util.files import Location, replace_text
from gm_bluesky._util.versions import refuse_newer
from gm_bluesky.catalog.errors import CatalogError
from gm_bluesky.catalog.journal.file import is_closed, read_start
from gm_bluesky.errors import InputError

FORMAT = 1
_FORMAT_KEY = "gm_bluesky_catalog"
_NO_SECRETS = (
    "Give the server's address, such as https://host:8000, without a key, password or query. "
    "Put the API key in the environment variable TILED_API_KEY."
)
_PLAIN = re.compile("[0-9a-f-]+").fullmatch
MISNAMED = (
    "it is not named after its run. Move it elsewhere, and add it with: gm-bluesky import FILE"
)

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class CatalogFolder:
    """The folder of one catalog, and the address of its server if it has one.

    With an `origin`, this is a working folder for that read-only one, whose journals it uses.
    """

    folder: Path
    server: str | None = None
    origin: "CatalogFolder | None" = None

    @classmethod
    def at(cls, location: Location) -> Self:
        """Interpret a folder, an http(s) address, or None for the default. Touches no file."""
        home = platformdirs.user_data_path("gm-bluesky", appauthor=False)
        if location is None:
            return cls((home / "catalog").resolve())
        text = os.fspath(location)
        if not text.strip():
            raise InputError("The catalog's name is empty. Give a folder or an https:// address.")
        if "://" not in text:
            if re.search(r"api_key=|^[^/\\]+:[^/\\]+@", text):  # an address without its https://
                raise InputError(_NO_SECRETS)
            folder = Path(text).expanduser().resolve()
            # Tiled puts the path into URIs without quoting it.
            if set("?#%") & set(str(folder)):
                raise InputError(f"A catalog's path cannot hold ?, # or %. Rename {folder}.")
            return cls(folder)
        typed = _server_address(text)
        # The address of Tiled's web page stands for the node that it shows.
        server = re.sub(r"/ui(/browse)?$", "", typed.replace("/ui/browse/", "/api/v1/metadata/"))
        outbox = home / "outbox" / _digest(typed)
        return cls(outbox if outbox.exists() else home / "outbox" / _digest(server), server)

    def __str__(self) -> str:
        return self.server or str((self.origin or self).folder)

    def writable(self) -> bool:
        """Whether this user may write to all that there is of the folder."""
        parts = ("", "pending", "locks", "locks/index", "index", "index/catalog.db")
        paths = [self.folder / part for part in parts]
        return all(_may_write(path) or not os.path.exists(path) for path in paths)

    def for_reading(self) -> "CatalogFolder":
        """This folder, or a working folder for it if it is a catalog that cannot be written to."""
        if self.server or self.writable() or not self.exists():
            return self
        cache = platformdirs.user_cache_path("gm-bluesky", appauthor=False).resolve()
        if not _may_write(next(path for path in (cache, *cache.parents) if os.path.exists(path))):
            cache = _scratch_folder()
        return CatalogFolder(cache / "read-only" / _digest(str(self.folder)), origin=self)

    @property
    def index(self) -> Path:
        """The folder of Tiled's own files."""
        return self.folder / "index"

    def exists(self) -> bool:
        """Whether the folder holds a catalog. Refuses one of a newer format."""
        try:
            version = int(json.loads((self.folder / "format.json").read_bytes())[_FORMAT_KEY])
        except (OSError, ValueError, KeyError, TypeError):
            return (self.folder / "journal").is_dir()
        refuse_newer(f"The catalog {self}", version, FORMAT)
        return True

    def create(self) -> None:
        """Make whatever is missing of the folder."""
        self.exists()
        try:
            for name in ("pending", "locks", *(() if self.origin else ("journal",))):
                (self.folder / name).mkdir(parents=True, exist_ok=True)
            with self.lock("scan_id"):
                if not (self.folder / "format.json").exists():
                    replace_text(self.folder / "format.json", json.dumps({_FORMAT_KEY: FORMAT}))
        except OSError as error:
            raise self.cannot_write(error) from error

    def cannot_write(self, error: OSError) -> CatalogError:
        """Explain a failure to write to the folder."""
        if isinstance(error, CatalogError):
            return error
        if isinstance(error, FileNotFoundError) and not self.exists():
            return self.gone()
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        return CatalogError(
            f"Cannot write to the catalog folder {self.folder}: {error.strerror or error}. "
            f"{'Make room there, or choose' if full else 'Choose'} a folder that you can write to."
        )

    def gone(self) -> CatalogError:
        """Explain that the folder was there, and is no longer."""
        return CatalogError(
            f"The catalog folder {self.folder} is gone: it was moved, renamed or deleted. Move it "
            "back, or start again with --catalog and its new name."
        )

    def journal(self, uid: str) -> Path:
        """The journal file of a run."""
        return (self.origin or self).folder.joinpath("journal", f"{_file_name(uid)}.jsonl")

    def summary(self, uid: str) -> Path:
        """The file that keeps a run's summary until Tiled has it."""
        return self.folder / "summaries" / f"{_file_name(uid)}.json"

    def uids(self) -> list[str]:
        """Every run that has a journal."""
        folder = (self.origin or self).folder / "journal"
        stems = [name[:-6] for name in _names(folder) if name.endswith(".jsonl")]
        odd = {stem for stem in stems if not _PLAIN(stem) and _file_name(unquote(stem)) != stem}
        for stem in odd:
            leave_out(folder / f"{stem}.jsonl", MISNAMED)
        return [unquote(stem) for stem in stems if stem not in odd]

    def lock(self, name: str) -> BaseFileLock:
        """A lock between processes and threads. It is released when its holder dies."""
        (self.folder / "locks").stat()  # or locking would make a moved folder again
        return FileLock(self.folder / "locks" / _file_name(name), thread_local=False)

    @contextlib.contextmanager
    def claim(self, uid: str) -> Iterator[None]:
        """Mark a run as pending, and as being written for as long as the context lasts."""
        with self.lock(f"run-{uid}"):
            self.mark_pending(uid)
            yield

    def mark_pending(self, uid: str) -> None:
        """Note that Tiled lacks this run."""
        (self.folder / "pending" / _file_name(uid)).touch()

    def mark_early(self, uid: str, early: bool = True) -> None:
        """Note that a pending run is in Tiled for a reader, though older ones are not."""
        (self.folder / "pending" / _file_name(uid)).write_bytes(b"early" * early)

    def is_early(self, uid: str) -> bool:
        """Whether a run was marked so."""
        with contextlib.suppress(FileNotFoundError):
            return (self.folder / "pending" / _file_name(uid)).stat().st_size > 0
        return False

    def mark_stored(self, uid: str) -> None:
        """Note that Tiled has the whole run."""
        (self.folder / "pending" / _file_name(uid)).unlink(missing_ok=True)
        self._run_lock(uid).unlink(missing_ok=True)
        if not (self.server or self.origin):  # which are listed from their summaries again
            self.summary(uid).unlink(missing_ok=True)

    def pending(self) -> list[str]:
        """The runs that Tiled lacks, including those still being recorded."""
        return [unquote(name) for name in _names(self.folder / "pending")]

    def is_live(self, uid: str) -> bool:
        """Whether some process is still recording this run."""
        if self.origin:
            return self.origin.is_live(uid)
        if not os.path.exists(self._run_lock(uid)):  # which spares restored journals the probe
            return False
        if not (_may_write(self.folder / "locks") and self.writable()):
            return _is_locked(self._run_lock(uid))
        # Probing takes the run's lock, so two probes at once would mistake each other for it.
        with self.lock("probe"):
            try:
                with self.lock(f"run-{uid}").acquire(blocking=False):
                    return False
            except Timeout:
                return True

    def _run_lock(self, uid: str) -> Path:
        return self.folder / "locks" / _file_name(f"run-{uid}")

    def waiting(self) -> list[str]:
        """The pending runs whose recording has ended."""
        return [uid for uid in self.pending() if not self.is_live(uid)]

    def finished(self) -> list[str]:
        """Every run that has a journal and whose recording has ended."""
        uids = self.uids()
        live = {uid for uid in self.pending() if self.is_live(uid)}
        return [uid for uid in uids if uid not in live]

    def next_scan_id(self, after: int = 0) -> int:
        """Reserve a scan id above `after` and above every one so far."""
        return self._advance(after, 1)

    def note_scan_id(self, scan_id: object) -> None:
        """Keep later scan ids above one that was chosen elsewhere."""
        if isinstance(scan_id, int) and not self.origin:
            self._advance(scan_id, 0)

    def _advance(self, floor: int, step: int) -> int:
        path = self.folder / "scan_id"
        with self.lock("scan_id"):
            try:
                stored = highest = int(path.read_text())
            except (FileNotFoundError, ValueError):
                stored, highest = -1, max(self._recorded_scan_ids(), default=0)
            highest = max(highest, floor) + step
            if highest != stored:
                replace_text(path, str(highest))
        return highest

    def _recorded_scan_ids(self) -> Iterator[int]:
        for uid in self.uids():
            if isinstance(scan_id := (read_start(self.journal(uid)) or {}).get("scan_id"), int):
                yield scan_id


class WatchedFolder(CatalogFolder):
    """A folder for an onlooker, which holds no lock that a recorder could have to wait for."""

    def is_live(self, uid: str) -> bool:
        """Whether the run lacks its stop document, and its recorder is alive."""
        if sys.platform == "win32":  # which has no shared locks
            return super().is_live(uid)
        # A probe of a free lock makes the run look live to others, so a closed run is not probed.
        with contextlib.suppress(FileNotFoundError):
            if is_closed(self.journal(uid)):
                return False
        return _is_locked(self._run_lock(uid))


@functools.cache
def leave_out(journal: Path, why: str) -> None:
    """Warn, once in a process, of a journal that the catalog cannot take."""
    logger.warning("%s is left out: %s", journal, why)


def _names(folder: Path) -> list[str]:
    with contextlib.suppress(FileNotFoundError):
        return [name for name in os.listdir(folder) if not name.startswith(".")]
    return []


def _may_write(path: Path) -> bool:
    return os.access(path, os.W_OK, effective_ids=os.access in os.supports_effective_ids)


def _is_locked(path: Path) -> bool:
    """Probe a lock without the right to write, which `filelock` needs."""
    try:
        import fcntl

        with path.open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except (ImportError, OSError) as error:
        return isinstance(error, BlockingIOError)
    return False


@functools.cache
def _scratch_folder() -> Path:
    folder = tempfile.mkdtemp(prefix="gm-bluesky-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder).resolve()


def _digest(text: str) -> str:
    return hashlib.sha256(os.fsencode(text)).hexdigest()[:16]


def _file_name(uid: str) -> str:
    return quote(uid, safe="").replace(".", "%2E")


def _server_address(text: str) -> str:
    # No message here repeats the address: it may hold a key.
    try:
        parts = urlsplit(text.strip())
        usable = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        usable = False
    if not usable:
        raise InputError("A catalog is a folder, or a Tiled server such as https://host:8000.")
    if "@" in parts.netloc or parts.query or parts.fragment:
        raise InputError(_NO_SECRETS)
    return parts.geturl().rstrip("/")
