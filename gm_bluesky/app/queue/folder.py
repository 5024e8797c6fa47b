"""The private folder of one queue: its secrets, its store, its log and what is known of it."""

import os
from pathlib import Path
from typing import Any, Literal

import orjson
from filelock import FileLock
from platformdirs import user_state_path
from pydantic import BaseModel, ValidationError

from gm_bluesky.errors import GreenMachineError

FORMAT = 1


class QueueError(GreenMachineError):
    """The queue cannot do what was asked."""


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
    phase: Literal["starting", "ready", "stopped"] = "stopped"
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
    # Whether items were waiting when last seen. They must not end up on another bench.
    has_items: bool = False
    # The waiting items and the history at the last orderly stop; None after a crash.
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
    error: str = ""


class QueueFolder:
    """The paths of a queue. `path` defaults to $GM_BLUESKY_QUEUE, then the user's state folder."""

    def __init__(self, path: str | os.PathLike[str] | None = None) -> None:
        default = os.environ.get("GM_BLUESKY_QUEUE") or user_state_path("gm-bluesky") / "queue"
        self.path = Path(path or default).expanduser().absolute()
        self.log = self.path / "queue.log"
        self.store = self.path / "valkey"
        self.runs = self.path / "runs.txt"
        self.pause_request = self.path / "pause"
        self.stop_request = self.path / "stop"
        self.worker_note = self.path / "worker.json"
        self._state = self.path / "state.json"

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

    def lock(self, name: str) -> FileLock:
        """Return a lock that ends with the process that holds it."""
        return FileLock(self.path / f"{name}.lock", mode=0o600)

    def read_state(self) -> State:
        """Return the stored state, or that of a queue that never ran."""
        try:
            stored = orjson.loads(self._state.read_bytes())
            if stored["version"] > FORMAT:
                raise QueueError(
                    f"{self.path} belongs to a newer gm-bluesky. Upgrade, or choose another "
                    "folder with --queue."
                )
            return State.model_validate(stored)
        except FileNotFoundError:
            return State()
        except (orjson.JSONDecodeError, ValidationError, KeyError, TypeError):
            raise QueueError(
                f"{self._state} is damaged. Choose another folder with --queue."
            ) from None

    def write_state(self, state: State) -> None:
        """Replace the stored state."""
        write_private(self._state, state.model_dump_json())

    def read_worker_note(self) -> WorkerNote:
        """Return the worker's note, which is empty until a worker has started."""
        try:
            return WorkerNote.model_validate_json(self.worker_note.read_bytes())
        except FileNotFoundError:
            return WorkerNote()

    def runs_by_item(self) -> dict[str, list[str]]:
        """Return the runs that each item opened. The manager forgets them in a crash."""
        runs: dict[str, list[str]] = {}
        if self.runs.exists():
            for line in self.runs.read_text(encoding="utf-8").splitlines():
                item, _, run = line.partition(" ")
                runs.setdefault(item, []).append(run)
        return runs


def open_private(path: str | os.PathLike[str], flags: int) -> int:
    """An opener for `open` that creates files which only their owner can read."""
    return os.open(path, flags, 0o600)


def write_private(path: Path, text: str) -> None:
    """Replace a file in one step, so that no reader and no power cut sees half of it."""
    draft = path.with_suffix(f".{os.getpid()}")
    with open(draft, "w", encoding="utf-8", opener=open_private) as file:
        file.write(text)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)
