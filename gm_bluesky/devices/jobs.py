"""Runs a driver's blocking calls without blocking the RunEngine."""

from collections.abc import Callable
from threading import Event, Lock, Thread

from ophyd.status import StatusBase

from gm_bluesky.devices.drivers import Channels, HardwareError


class Job(StatusBase):  # type: ignore[misc]
    """The status of one move or reading."""

    def __init__(self, name: str, channels: Channels) -> None:
        self.name = name
        self.channels = channels
        self.stopped = Event()
        self.error: Exception | None = None
        super().__init__()

    def __repr__(self) -> str:
        # The RunEngine words a failed run's stop document from this, so it gives the cause.
        return f"{self.name}: {self.error or ('done' if self.done else 'in progress')}"

    __str__ = __repr__


def finished() -> StatusBase:
    """The status of something that was done at once."""
    status = StatusBase()
    status.set_finished()
    return status


class Jobs:
    """The jobs of one bank. Those that share a channel run in turn, the rest side by side."""

    def __init__(self, name: str, *, threads: bool) -> None:
        self._name = name
        self._threads = threads
        self._running: dict[Job, Event] = {}
        self._lock = Lock()

    @property
    def idle(self) -> bool:
        return not self._running

    def start(
        self,
        channels: Channels,
        work: Callable[[Event], None],
        last: bool = False,
        slow: bool = False,
    ) -> Job:
        """Call `work(stopped)`; with `last`, only after all earlier jobs, on any channel.

        An earlier job on none but these channels is asked to end. `slow` work gets a thread even
        if the driver does not block.
        """
        job, ended = Job(self._name, channels), Event()
        with self._lock:
            earlier = dict(self._running) if last else self._sharing(channels)
            self._running[job] = ended
        for other in earlier:
            if set(other.channels) <= set(channels):
                other.stopped.set()

        def run() -> None:
            for other_ended in earlier.values():
                other_ended.wait()
            try:
                work(job.stopped)
            except Exception as error:
                if not job.stopped.is_set():
                    job.error = error
            finally:
                with self._lock:
                    del self._running[job]
                ended.set()
            if job.error:
                job.set_exception(job.error)
            else:
                job.set_finished()

        if self._threads or slow:
            Thread(target=run, name=self._name, daemon=True).start()
        else:
            run()
        return job

    def stop(self, channels: Channels, *, success: bool) -> list[Event]:
        """Ask the jobs on these channels to end. Each event is set when one has.

        The RunEngine pauses with `success=True`, and repeats the move when it resumes.
        """
        with self._lock:
            jobs = self._sharing(channels)
        for job in jobs:
            if not success:
                job.error = HardwareError("stopped before it arrived")
            job.stopped.set()
        return list(jobs.values())

    def _sharing(self, channels: Channels) -> dict[Job, Event]:
        running, wanted = self._running.items(), set(channels)
        return {job: end for job, end in running if not wanted.isdisjoint(job.channels)}
