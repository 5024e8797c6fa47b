"""The private folder of one queue: its secrets, its store, its log and what is known of it."""

import json
import os
import time
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal

import orjson
from filelock import FileLock
from platformdirs import user_state_path
from pydantic import BaseModel, ValidationError

from gm_bluesky._util.files import is_full, replace_text
from gm_bluesky.app.queue.items import Contents
from gm_bluesky.errors import GreenMachineError

FORMAT = 1


class QueueError(GreenMachineError):
    """The queue cannot do what was asked."""


class DamagedError(QueueError):
    """The folder's state cannot be read."""


class Settings(BaseModel):
    """What a queue is started with. None means the default."""

    bench: str | None = None
    ports: int | None = None
    catalog: str | None = None
    redis: str | None = None
    port: int | None = None


class State(BaseModel):
    """What the supervisor last knew. It outlives the supervisor, and holds secrets."""

    version: int = FORMAT
    phase: Literal["starting", "ready", "recovering", "stopped"] = "stopped"
    # The folder in which this was written, which tells a copy from its original.
    home: str = ""
    # Of the last start that worked.
    settings: Settings = Settings()
    control_port: int = 0
    public_key: str = ""
    private_key: str = ""
    redis_prefix: str = ""
    # Process id -> start time, which tells a process from a later one with the same id.
    processes: dict[int, float] = {}
    # Why the queue last failed to start, and the last crash that it recovered from.
    error: str = ""
    crash: str = ""
    # What it is waiting for, and what it has had to repair since it was started.
    outage: str = ""
    repair: str = ""
    # For the next supervisor, should this one die: whether the queue was going from item to item,
    # and the last item of the history that was dealt with.
    going: bool = False
    followed_up: str = ""
    # Whether items were waiting when last seen. They must not end up on another bench.
    has_items: bool = False
    # The items at the last orderly stop of release 0.1.0. None once items.json has taken over.
    waiting: list[dict[str, Any]] | None = []
    history: list[dict[str, Any]] = []
    # Requests that came while it was stopped, for the manager of the next start.
    owed: list[str] = []

    @property
    def address(self) -> str:
        """Where the manager listens."""
        return f"tcp://127.0.0.1:{self.control_port}"


class WorkerNote(BaseModel):
    """What the worker tells the supervisor and the commands about itself."""

    version: int = FORMAT
    pid: int = 0
    bench: str = ""
    simulated: bool | None = None
    error: str = ""
    # Why the running item has yet to start.
    waiting: str = ""


class QueueFolder:
    """The paths of a queue. `path` defaults to $GM_BLUESKY_QUEUE, then the user's state folder."""

    def __init__(self, path: str | os.PathLike[str] | None = None) -> None:
        default = os.environ.get("GM_BLUESKY_QUEUE") or user_state_path("gm-bluesky") / "queue"
        self.path = Path(path or default).expanduser().absolute()
        self.log = self.path / "queue.log"
        self.store = self.path / "valkey"
        self.runs = self.path / "runs.txt"
        self.notes = self.path / "notes.txt"
        self.pause_request = self.path / "pause"
        self.stop_request = self.path / "stop"
        self.worker_note = self.path / "worker.json"
        # Each is touched for as long as its process responds.
        self.worker_pulse = self.path / "pulse"
        self.supervisor_pulse = self.path / "supervisor-pulse"
        self.parking = self.path / "parking.json"  # the moves with which the open run would end
        self.adding = self.path / "adding"  # names a batch that is not whole yet
        self._state = self.path / "state.json"
        self._items = self.path / "items.json"

    @property
    def home(self) -> str:
        """The folder's path, the same however it is reached."""
        return str(self.path.resolve())

    def create(self) -> None:
        """Make the folder, open to its owner alone."""
        self.path.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not self._state.exists():
            if any(self.path.iterdir()):
                raise QueueError(
                    f"{self.path} holds other files. Give --queue a new or empty folder."
                )
            self.write_state(State())
        self.path.chmod(0o700)
        try:
            self.read_state()
        except DamagedError:
            copy = self._state.replace(damaged_name(self._state))
            repair = (
                f"The queue's settings were unreadable, and are kept as {copy}. Check that the "
                "bench and the catalog are those that the waiting items were meant for."
            )
            self.write_state(State(waiting=None, repair=repair))

    def lock(self, name: str) -> FileLock:
        """Return a lock that ends with the process that holds it."""
        return FileLock(self.path / f"{name}.lock", mode=0o600)

    def lack_of_room(self) -> str:
        """Say that the disk is full, if it is. The supervisor could not note that in the state."""
        return f"the disk of {self.path} is full, and needs room" if is_full(self.path) else ""

    def read_state(self) -> State:
        """Return the stored state, or that of a queue that never ran."""
        try:
            stored = orjson.loads(self._state.read_bytes())
            self._refuse_newer(stored["version"])
            return State.model_validate(stored)
        except FileNotFoundError:
            return State()
        except (orjson.JSONDecodeError, ValidationError, KeyError, TypeError):
            raise DamagedError(
                f"{self._state} is damaged. `gm-bluesky queue start` replaces it."
            ) from None

    def _refuse_newer(self, version: int) -> None:
        if version > FORMAT:
            raise QueueError(
                f"{self.path} belongs to a newer gm-bluesky. Upgrade, or choose another folder "
                "with --queue."
            )

    def write_state(self, state: State) -> None:
        """Replace the stored state."""
        replace_text(self._state, state.model_dump_json(), durable=True, private=True)

    def read_contents(self) -> Contents | None:
        """Return the items as they were last seen, or None if that is not known."""
        state = self.read_state()
        try:
            if state.waiting is not None:  # as true as the store, which has no stamp yet
                return Contents(state.history, {}, state.waiting, stamp=1)
            stored = json.loads(self._items.read_bytes())
            self._refuse_newer(stored["version"])
            return Contents(**stored["contents"])
        except (FileNotFoundError, ValueError, KeyError, TypeError):
            return None

    def write_contents(self, contents: Contents) -> None:
        """Replace the last known items."""
        text = json.dumps({"version": FORMAT, "contents": vars(contents)})
        replace_text(self._items, text, durable=True, private=True)

    def read_worker_note(self) -> WorkerNote:
        """Return the worker's note, which is empty until a worker has started."""
        try:
            return WorkerNote.model_validate_json(self.worker_note.read_bytes())
        except (FileNotFoundError, ValidationError):
            return WorkerNote()

    def unfinished_batch(self) -> str | None:
        """Return the id of the batch that is being added, or was when its command died."""
        try:
            return self.adding.read_text(encoding="utf-8")
        except FileNotFoundError:
            return None

    def runs_by_item(self) -> dict[str, list[str]]:
        """Return the runs that each item opened. The manager forgets them in a crash."""
        return _by_first_word(self.runs)

    def notes_by_run(self) -> dict[str, list[str]]:
        """Return the notes on the runs' results. The manager keeps only the text of an error."""
        return _by_first_word(self.notes)


def _by_first_word(path: Path) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    if path.exists():
        text = path.read_text(encoding="utf-8", errors="replace")
        for line in text.replace("\0", "\n").splitlines():  # a power cut leaves zeros
            key, _, rest = line.partition(" ")
            found.setdefault(key, []).append(rest)
    return found


def append_line(path: Path, key: str, text: str) -> None:
    """Add to a file that is read `_by_first_word`. A failure is no reason to fail a plan."""
    with suppress(OSError), open(path, "a", encoding="utf-8", opener=open_private) as file:
        file.write(f"{key} {' '.join(text.split())}\n")


def damaged_name(path: Path) -> Path:
    """Return a new name under which to keep a damaged file or folder."""
    return path.with_name(f"{path.name}.damaged-{time.time_ns() // 1000}")


def open_private(path: str | os.PathLike[str], flags: int) -> int:
    """An opener for `open` that creates files which only their owner can read."""
    return os.open(path, flags, 0o600)
