"""Keeps two sessions on one computer from driving the same hardware.

Each session leaves a claim, which names it and its hardware, and holds an operating-system lock
beside it. The system drops that lock when the process ends, however it ends, so a claim never
needs clearing by hand. A session writes its claim before it reads the others: of two that start
together, at least one sees the other.
"""

import getpass
import json
import os
import socket
import sys
import tempfile
import uuid
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from datetime import datetime
from pathlib import Path

from filelock import FileLock, Timeout

from gm_bluesky._util.files import replacing
from gm_bluesky.errors import GreenMachineError

FORMAT = 1

_held = Counter[str]()  # the hardware that this process has claimed


class BenchBusyError(GreenMachineError):
    """Another session drives some of the same hardware."""


class BenchLock:
    """A claim on hardware, held from construction until `release`.

    `hardware_ids` are PV names, or a kind and a name with a space between, as "VISA ASRL3::INSTR".
    With none there is nothing to claim. `holder` is what a second session is told, and defaults
    to this process's command.
    """

    def __init__(self, hardware_ids: Iterable[str], holder: str | None = None) -> None:
        self._lock: FileLock | None = None
        self._ids = ids = set(hardware_ids)
        if not ids:
            return
        self._claim = _folder() / f"{uuid.uuid4().hex}.json"
        self._lock = _lock_of(self._claim)
        self._lock.acquire()
        _held.update(ids)
        try:
            self._write_claim(ids, holder or _command())
            for other in self._claim.parent.glob("*.json"):
                if other != self._claim and not other.name.startswith("."):  # not a draft
                    _refuse_overlap(other, ids)
        except BaseException:
            self.release()
            raise

    def release(self) -> None:
        """Give the hardware up. Calling it again does nothing."""
        if self._lock is not None:
            self._claim.unlink(missing_ok=True)
            self._lock.release()
            _remove(self._claim)
            self._lock = None
            _held.subtract(self._ids)

    def __enter__(self) -> "BenchLock":
        return self

    def __exit__(self, *_: object) -> None:
        self.release()

    def _write_claim(self, ids: set[str], holder: str) -> None:
        claim = {
            "version": FORMAT,
            "network": _network(),
            "hardware": sorted(ids),
            "holder": f"{user_name()} on {socket.gethostname()} ({holder}, process {os.getpid()}) "
            f"since {datetime.now():%Y-%m-%d %H:%M:%S}",
        }
        with replacing(self._claim) as draft:
            draft.write_text(json.dumps(claim), encoding="utf-8")
            draft.chmod(0o644)  # whatever the umask, since other users must read it


def unclaimed(hardware_ids: Iterable[str]) -> list[str]:
    """Those that this process has no claim on."""
    return [name for name in hardware_ids if _held[name] <= 0]


def user_name() -> str:
    """Return the login name, which an account in a container may lack."""
    try:
        return getpass.getuser()
    except (KeyError, OSError):
        return "unknown"


def _folder() -> Path:
    # Not $TMPDIR on POSIX: it differs between users, who must see each other's claims.
    shared = Path("/tmp" if os.name == "posix" else tempfile.gettempdir())
    folder = Path(os.environ.get("GM_BLUESKY_LOCKS") or shared / "gm-bluesky-locks")
    with suppress(FileExistsError):
        folder.mkdir(parents=True)
        folder.chmod(0o777)
    return folder


def _network() -> str:
    """The same PV name on another Channel Access port is other hardware."""
    return os.environ.get("EPICS_CA_SERVER_PORT") or "5064"


def _command() -> str:
    """The program and its subcommand. Options may hold secrets, and all users can read a claim."""
    words = [Path(sys.argv[0]).name or "python", *filter(str.isalpha, sys.argv[1:2])]
    return " ".join(words)


def _lock_of(claim: Path) -> FileLock:
    return FileLock(claim.with_suffix(".lock"), mode=0o666, blocking=False, thread_local=False)


def _remove(claim: Path) -> None:
    for path in (claim, claim.with_suffix(".lock")):
        with suppress(OSError):
            path.unlink()


def _abandoned(claim: Path) -> bool:
    try:
        with _lock_of(claim):
            return True
    except (Timeout, PermissionError):
        return False


def _refuse_overlap(path: Path, ids: set[str]) -> None:
    if _abandoned(path):
        _remove(path)
        return
    try:
        claim = json.loads(path.read_text(encoding="utf-8"))
    except FileNotFoundError:
        return
    if claim["version"] > FORMAT:
        raise BenchBusyError(
            f"A newer gm-bluesky holds a bench on this computer ({path}), and this one cannot "
            "tell which. Upgrade gm-bluesky, or end that session."
        )
    shared = sorted(ids.intersection(claim["hardware"]))
    if claim["network"] != _network():
        shared = [name for name in shared if " " in name]
    if shared:
        raise BenchBusyError(
            f"The bench is in use by {claim['holder']}, who holds {shared[0]}. End that session "
            "first: leave its shell, call its close(), or run `gm-bluesky queue stop`."
        )
