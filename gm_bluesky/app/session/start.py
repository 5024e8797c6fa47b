"""One bench, one RunEngine and one catalog, wired together for every way in."""

import asyncio
import logging
from collections.abc import Mapping
from contextlib import ExitStack
from functools import partial
from types import SimpleNamespace
from typing import Any

from bluesky import RunEngine

from gm_bluesky._util.files import Location
from gm_bluesky.app.bench.build import Bench, load_bench
from gm_bluesky.app.defaults import BURST_MEANS, PATIENCE
from gm_bluesky.app.endings import end_plan, guarding, unfailing_output
from gm_bluesky.app.phase_lock.device import Home, PhaseLock, homes
from gm_bluesky.app.session.baseline import Baseline
from gm_bluesky.app.session.light_guard import LightGuard
from gm_bluesky.app.session.metadata import check_metadata, validate_start
from gm_bluesky.app.session.names import STOCK, check_names
from gm_bluesky.app.session.plans import bind_own_plan, bind_plans
from gm_bluesky.app.session.results import Results
from gm_bluesky.catalog import CatalogError, Recorder
from gm_bluesky.catalog.deferred import DeferredCatalog
from gm_bluesky.catalog.journal.folder import CatalogFolder
from gm_bluesky.catalog.listing import open_listing
from gm_bluesky.catalog.tiled.remote import check_reachable
from gm_bluesky.channels.claims import BenchLock
from gm_bluesky.channels.ownership import keepers_of
from gm_bluesky.errors import InputError

# The RunEngine logs these for each abort, the first with a traceback, and for each error that it
# goes on to raise.
_NOISE = ("Run aborted", "No open traces left to close!")
logging.getLogger("bluesky").addFilter(lambda record: record.msg not in _NOISE)

logger = logging.getLogger(__name__)


class Session:
    """What `start_session` returns. Close it, or use it in a ``with`` block.

    Attributes
    ----------
    RE : the RunEngine. Every run is recorded, and ``RE(plan).plan_result`` is the plan's value.
    cat : the databroker catalog, opened on first use.
    bench, mirrors, detectors, shutters : the bench and its devices. `shutters` may be None.
    shifters, transmitter : `mirrors` by another name, and a circuit's transmitter or None.
    attenuator : that of a simulated bench, in dB, or None.
    devices : by name, the bench file's other devices, and a simulator's `laser` and `attenuator`.
    lock : a `PhaseLock` on the bench's newest good codebook or tuning. It starts released.
    cleanup : an ExitStack of what `close` gives up.
    plans : the plans of `gm_bluesky.plans`, as attributes. These also take "latest", a run's name
        or a file as a codebook or a tuning, and default to what the bench file says. The bench
        file's own plans are here too.
    """

    def __init__(
        self, bench: Bench, recorder: Recorder, md: Mapping[str, Any], queued: bool
    ) -> None:
        self.cleanup = ExitStack()
        self._queued = queued
        self.bench = bench
        self.mirrors, self.detectors, self.shutters = bench.mirrors, bench.detectors, bench.shutters
        self.shifters, self.transmitter = bench.mirrors, bench.transmitter
        self.attenuator, self.devices = bench.attenuator, bench.others
        self._recorder = recorder
        self.RE = RunEngine(
            {**md, "bench": bench.name, "bench_description": bench.description},
            md_validator=validate_start,
            scan_id_source=recorder.next_scan_id,
            # The worker would pickle each result for the manager, which has no use for it.
            call_returns_result=not queued,
        )
        self.RE.subscribe(recorder)
        self.cleanup.enter_context(guarding(self.RE))
        if not queued:
            self.RE.context_managers = [unfailing_output, *self.RE.context_managers]
        self.RE.loop.set_exception_handler(_ignore_late_status)
        self.results = Results(bench.name, partial(open_listing, recorder.location, offline=True))
        plans = bind_plans(bench, self.results)
        baseline = Baseline(bench, trigger=False)
        homes[bench.mirrors] = Home(self.RE, recorder, self.results.take, baseline)
        self.cleanup.callback(homes.pop, bench.mirrors, None)
        pace: Any = {"period": 0, "store_every": BURST_MEANS} if bench.burst else {}
        self.lock = PhaseLock(bench.detectors, bench.mirrors, transmitter=bench.transmitter, **pace)
        if queued:
            from gm_bluesky.app.session.queued import for_queue, name_device_faults

            plans = {name: for_queue(plan, bench) for name, plan in plans.items()}
            self.RE.preprocessors += [LightGuard(bench, PATIENCE), name_device_faults]
        self.RE.preprocessors.append(Baseline(bench))
        plans |= {name: bind_own_plan(plan, self) for name, plan in bench.plans.items()}
        self.plans = SimpleNamespace(**plans)

    @property
    def cat(self) -> Any:
        return self._recorder.catalog

    def namespace(self) -> dict[str, Any]:
        """Return the names that the shell and the queue's worker start with.

        `cat` takes seconds to open, and does so on first use. A worker has only `session.cat`.
        """
        names = {
            **STOCK,
            **vars(self.plans),
            **self.bench.devices,
            **self.devices,
            "lock": self.lock,
            "session": self,
            "bench": self.bench,
            "RE": self.RE,
        }
        if self.bench.circuit:
            names |= {"shifters": self.shifters, "circuit": self.bench.circuit}
        if not self._queued:
            try:
                store = CatalogFolder.at(self._recorder.location)
                if store.server:
                    check_reachable(store.server)
                names["cat"] = DeferredCatalog(store, lambda: self.cat)
            except CatalogError as error:  # a server that is down must not keep the bench idle
                logger.warning("%s\nRuns are still recorded. Try `cat = session.cat` later.", error)
        return names

    def close(self, *, wait: bool | None = True) -> None:
        """Abort a paused plan, park a lock, finish writing the catalog, and give up the bench.

        `wait` is that of `Recorder.close`: whether the last runs are first copied to Tiled.
        """
        with self.cleanup:
            for keeper in keepers_of([self.mirrors]):  # The user may have made locks too.
                keeper.close()
            self.lock.close()
            if self.RE.state == "paused":
                end_plan(self.RE, "The session was closed.")
            self._recorder.close(wait=wait)

    def __enter__(self) -> "Session":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<Session on the bench {self.bench.name!r}>"


def _ignore_late_status(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    """A move that ends after a pause or an abort makes Bluesky set a future that it cancelled."""
    late = "_status_object_completed" in context["message"]
    if not (late and isinstance(context.get("exception"), asyncio.InvalidStateError)):
        loop.default_exception_handler(context)


def start_session(
    bench: Bench | Location = None,
    catalog: Location = None,
    *,
    ports: int | None = None,
    md: Mapping[str, Any] | None = None,
    progress: bool = False,
    live: bool = False,
    queued: bool = False,
) -> Session:
    """Connect to a bench and record every run in a catalog.

    Parameters
    ----------
    bench : a bench file, or a bench that is already loaded. Default: the simulated standard bench.
    catalog : a folder or the address of a Tiled server. Default: the user's data folder.
    ports : the size of a simulated bench.
    md : metadata for every run.
    progress : show a progress bar on stderr.
    live : plot each run as it goes, where there is a display.
    queued : set the session up for a queueserver's worker. Plans describe their parameters, wait
        for hours when the light is lost, and fail when their result is not ok.

    Raises
    ------
    GreenMachineError : the bench or the catalog cannot be used, or another session has the bench.
    """
    metadata = check_metadata(md or {})
    with ExitStack() as cleanup:
        if not isinstance(bench, Bench):
            bench = load_bench(bench, ports=ports)
            cleanup.callback(bench.close)
        elif ports is not None:
            raise InputError("A loaded bench has its size already. Leave out `ports`.")
        check_names(bench)
        cleanup.enter_context(BenchLock(bench.hardware_ids, "the queue" if queued else None))
        session = Session(bench, cleanup.enter_context(Recorder(catalog)), metadata, queued)
        if progress:
            from gm_bluesky.views.progress import Progress

            session.RE.subscribe(Progress())
        if live:
            from gm_bluesky.views.live import LiveViews

            session.RE.subscribe(LiveViews())
        session.cleanup.push(cleanup.pop_all())
    return session
