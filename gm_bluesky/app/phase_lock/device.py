"""The background lock as an Ophyd device."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from bluesky import RunEngine
from bluesky.utils import MsgGenerator
from ophyd import Component, Device, Signal
from ophyd.signal import InternalSignal
from ophyd.status import StatusBase

from gm_bluesky.app.endings import guarding
from gm_bluesky.app.phase_lock.keeper import Keeper, Standing
from gm_bluesky.errors import InputError
from gm_bluesky.optics.codebook import Codebook
from gm_bluesky.optics.tuning import Tuning
from gm_bluesky.plans import _checks
from gm_bluesky.plans.codewords import held_codeword
from gm_bluesky.plans.tuning import held_tuning
from gm_bluesky.records.metadata import check_keys
from gm_bluesky.records.run import codebook_of, tuning_of

Callback = Callable[[str, Any], Any]


@dataclass(frozen=True)
class Home:
    """What a session gives to every lock on its bench."""

    engine: RunEngine
    recorder: Callback
    named: Callable[[Any, bool], Any]  #: the codebook, or else the tuning, that has a name
    baseline: Callable[[MsgGenerator[Any]], MsgGenerator[Any]]  #: records the other devices


homes = WeakKeyDictionary[Any, Home]()  #: by the bank of phase shifters


class _Port(Signal):  # type: ignore[misc]
    """The port to keep lit, from 1. 0 releases the lock."""

    def check_value(self, value: Any) -> None:
        self.parent._port(value)  # noqa: SLF001

    def set(self, value: Any, **_: Any) -> StatusBase:
        """The status finishes once the port is locked."""
        status: StatusBase = self.parent._request(value)  # noqa: SLF001
        return status

    def put(self, value: Any, **_: Any) -> None:
        """Ask for a port, without waiting."""
        self.set(value)


class PhaseLock(Device):  # type: ignore[misc]
    """Keeps a port lit in the background, through any plan and between plans.

    ``mv(lock.port, 3)`` ends once port 3 is locked, and ``mv(lock.port, 0)`` releases the lock and
    leaves the phase shifters where they are. A plan of this package takes the shifters over, and
    hands them back. If the lock fails, or is closed while it is on, it parks them.

    Parameters
    ----------
    detectors : list of Readable
        The photodiodes, in the order of the ports.
    mirrors : list of Movable
        The phase shifters that the codebook was learned with.
    codebook : Codebook, Tuning or run
        On a session's bench also "latest", a run's name or a file.
    transmitter : Movable
        With it, ``codebook`` is a tuning, and any port locks all of its words.
    period : float
        The least number of seconds from one reading to the next.
    store_every : int
        Store one mean for every so many readings.
    callbacks : list
        Each gets the documents of the lock's runs. On a session's bench, so does its catalog.
    md : dict
        Your own metadata for those runs.

    Attributes
    ----------
    port, locked, share, state : signals: the port asked for, whether it is locked, its power
        fraction, and a word for what the lock is doing.
    lost : a signal that is true only while a lock that was reached is lost. Suspend on this one.
    shares, reason : signals that are not read along: every port's fraction, and why it failed.
    codebook, period, store_every : as given. A change counts once the lock has been released.
    """

    port = Component(_Port, value=0, kind="normal")
    locked = Component(InternalSignal, value=0, kind="normal")
    lost = Component(InternalSignal, value=0, kind="normal")
    share = Component(InternalSignal, value=0.0, kind="hinted")
    state = Component(InternalSignal, value="released", kind="normal")
    shares = Component(InternalSignal, value=np.zeros(1), kind="omitted")
    reason = Component(InternalSignal, value="", kind="omitted")

    def __init__(
        self,
        detectors: Any,
        mirrors: Any,
        codebook: Any = "latest",
        *,
        name: str = "lock",
        transmitter: Any = None,
        period: float = 0.1,
        store_every: int = 1,
        callbacks: Sequence[Callback] = (),
        md: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(name=name)
        self._detectors, self._mirrors = _listed(detectors), _listed(mirrors)
        for role, needs in (("detectors", "read"), ("mirrors", "set")):
            devices = getattr(self, f"_{role}")
            if not devices or not all(hasattr(device, needs) for device in devices):
                raise InputError(f"{role} must be a list of devices with {needs}().")
        check_keys(md or {})
        self._transmitter, self._callbacks_given, self._md = transmitter, list(callbacks), md
        self.codebook, self.period = codebook, _checks.seconds("period", period)
        self.store_every = _checks.whole("store_every", store_every, 1, 10**9)
        if isinstance(self.codebook, Codebook | Tuning) or hasattr(self.codebook, "metadata"):
            self.calibration()
        used = [*self._mirrors, *self._detectors, *([] if transmitter is None else [transmitter])]
        self._keeper = Keeper(name, used, self._hold, self.calibration, self._equip, self._tell)
        self._subscribed: list[int] = []
        self._cleanup = ExitStack()
        self._cleanup.enter_context(guarding(None))
        self._cleanup.callback(self._keeper.close)

    def close(self) -> None:
        """End the lock for good. If it is on, this parks the phase shifters."""
        self._cleanup.close()

    def __repr__(self) -> str:
        port, share = self.port.get(), self.share.get()
        where = f", port {port} has {100 * share:.1f} %" if port and share else ""
        return f"<PhaseLock {self.name}: {self.state.get()}{where}>"

    @property
    def _home(self) -> Home | None:
        first = self._mirrors[0]
        return homes.get(first.root) if isinstance(first, Device) else None

    def calibration(self) -> Any:
        """The codebook or the tuning that the lock would start from now."""
        given, tuned = self.codebook, self._transmitter is not None
        if self._home:
            given = self._home.named(given, tuned)
        if hasattr(given, "metadata"):
            given = tuning_of(given) if tuned else codebook_of(given)
        if not isinstance(given, Tuning if tuned else Codebook):
            raise InputError(
                f"{self.name} needs a Codebook, or a Tuning and `transmitter`, or the run of one. "
                f"It was given {self.codebook!r:.60}. A name such as 'latest' needs a session."
            )
        return given

    def _port(self, value: Any) -> int:
        if not isinstance(value, bool | np.ndarray) and value == 0:
            return 0
        held = self._keeper.held or self.calibration()
        return _checks.port(
            value, held.circuit.waveguides if self._transmitter else len(held.volts)
        )

    def _request(self, value: Any) -> StatusBase:
        self._keeper.loop = self._home and self._home.engine.loop
        return self._keeper.request(self._port(value))

    def _hold(self, start: Any, port: int, **options: Any) -> MsgGenerator[Any]:
        options |= {"period": self.period, "store_every": self.store_every, "md": self._md}
        if self._transmitter is None:
            return held_codeword(self._detectors, self._mirrors, start, port, **options)
        return held_tuning(self._detectors, self._mirrors, self._transmitter, start, **options)

    def _equip(self, engine: RunEngine) -> None:
        callbacks, home = self._callbacks_given, self._home
        if home is not None:
            engine.md, engine.scan_id_source = dict(home.engine.md), home.engine.scan_id_source
            engine.preprocessors = [home.baseline]
            callbacks = [home.recorder, *callbacks]
        if not self._subscribed:
            self._subscribed = [engine.subscribe(callback) for callback in callbacks]

    def _tell(self, port: int, standing: Standing) -> None:
        values = standing._asdict() | {"locked": int(standing.state == "locked")}
        values |= {"lost": int(standing.lost)}
        if values["shares"] is None:
            values["shares"] = np.zeros_like(self.shares.get())
        if port != self.port.get():
            Signal.put(self.port, port, force=True)
        for key in ("share", "shares", "reason", "state", "locked", "lost"):
            if not np.array_equal((signal := getattr(self, key)).get(), values[key]):
                signal.put(values[key], internal=True)


def _listed(devices: Any) -> list[Any]:
    return list(devices) if isinstance(devices, list | tuple) else [devices]
