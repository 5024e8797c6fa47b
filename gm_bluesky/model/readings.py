"""What a fit is given."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from gm_bluesky._util.arrays import Bools, Complexes, Floats
from gm_bluesky.model.actuators import ACTUATORS, Actuator
from gm_bluesky.model.drive import DriveScale
from gm_bluesky.model.readouts import READOUTS, Readout
from gm_bluesky.model.stage import Conditions

# A gap between two readings counts for its length if it is longer than both of these: seconds,
# and usual gaps. Shorter ones count as one, so that a seeded search repeats on a busy computer.
_PAUSE_SECONDS, _PAUSE_GAPS = 30.0, 5.0


@dataclass(frozen=True, eq=False)
class Readings:
    """Volts and linear powers, a row for each reading, and how the shifters got there."""

    volts: Floats
    powers: Floats
    weights: Floats  #: how many readings each row is the mean of; 0 holds it out of the fit
    clock: Floats  #: when each was taken: see `clock_of`
    numbers: Floats  #: each one's place in its run or file, from 1
    actuator: Actuator = ACTUATORS["piezo"]
    readout: Readout = READOUTS["power"]
    #: Every stop in order, read or not; None if the way to a reading makes no difference.
    path: Floats | None = None
    stops: NDArray[np.intp] | None = None  #: each reading's place in the path
    rising: Bools | None = None  #: with a path: the readings that were reached as codewords are
    #: What each port's powers have been divided by; 0 for a port that shows no light.
    level: Floats = field(default_factory=lambda: np.ones(1))
    sent: Complexes | None = None  #: see `Conditions.sent`
    reference: bool = False  #: whether the last column of volts only stands for a reference arm

    @classmethod
    def in_order(
        cls, volts: Floats, powers: Floats, actuator: Actuator, readout: Readout
    ) -> "Readings":
        """Single readings, taken at an even pace."""
        numbers = np.arange(1.0, len(volts) + 1)
        return cls(volts, powers, np.ones(len(volts)), numbers, numbers, actuator, readout)

    def __len__(self) -> int:
        return len(self.volts)

    def __getitem__(self, chosen: Bools) -> "Readings":
        """Some of the readings, on the path of all."""
        names = ("volts", "powers", "weights", "clock", "numbers", "stops", "rising", "sent")
        columns = {name: getattr(self, name) for name in names}
        return replace(self, **{k: v[chosen] for k, v in columns.items() if v is not None})

    def along(self, path: Floats, stops: NDArray[np.intp], rising: Bools) -> "Readings":
        if rising.all() or not self.actuator.memory:
            return self
        return replace(self, path=path, stops=stops, rising=rising)

    def approached(self, rising: Bools, window: Floats | None = None) -> "Readings":
        """With the flagged rows reached by the window's top and bottom, and the others straight.

        A ``window`` is given for a run of our own, whose path begins at its top.
        """
        bottom, top = np.sort(self.volts, axis=0)[[0, -1]] if window is None else window
        stops = np.cumsum(1 + 2 * rising) - (window is None)
        path = np.tile(top, (stops[-1] + 1, 1))
        path[stops], path[stops[rising] - 1] = self.volts, bottom
        return self.along(path, stops, rising)

    def over(self, level: Floats) -> "Readings":
        """These readings, in their detectors' units, as fractions of each port's ``level``."""
        return replace(self, powers=self.powers / np.where(level > 0, level, np.inf), level=level)

    @property
    def inputs(self) -> int:
        """How many beams enter the network."""
        return int((self.volts if self.sent is None else self.sent).shape[1])

    @property
    def moved(self) -> Bools:
        """The shifters whose drive changes."""
        return np.asarray(np.ptp(self.volts, axis=0) > 0)

    def with_reference_arm(self) -> "Readings":
        """With one more input, last, whose phase nothing changes."""

        def padded(volts: Floats) -> Floats:
            return np.pad(volts, [(0, 0), (0, 1)])

        path = None if self.path is None else padded(self.path)
        return replace(self, volts=padded(self.volts), path=path, reference=True)

    @property
    def shifters(self) -> int:
        """How many phase shifters there are. A reference arm has none."""
        return int(self.volts.shape[1] - self.reference)

    @property
    def seen(self) -> Bools:
        """The ports that show light."""
        return np.broadcast_to(self.level > 0, self.powers.shape[1])

    @property
    def shot(self) -> Floats:
        """Each port's shot-noise variance, in a single reading of the power 1."""
        return self.readout.counted / np.where(self.seen, self.level, np.inf)

    @property
    def value_weights(self) -> Floats:
        """Readings x ports."""
        return self.weights[:, None] * self.seen

    @property
    def efforts(self) -> Floats:
        return self.actuator.effort(self.volts)

    @cached_property
    def own_scale(self) -> DriveScale:
        """The scale that suits a fit to these readings."""
        path = self.volts if self.path is None else self.path
        return DriveScale.over(path, self.actuator, self.path is not None)

    def conditions(self, scale: DriveScale) -> Conditions:
        """What the model's terms need to know of these readings."""
        if scale not in self._conditions:
            told = Conditions(scale.scaled(self.volts))
            if self.path is not None and self.stops is not None and len(scale.radii):
                slack = scale.along(self.path, afresh=True).slack[:, self.stops]
                rising = np.asarray(self.rising, float)[:, None]
                told = Conditions(told.drive, slack, rising, bool(self.stops[0] == 0))
            shot = float(np.mean(self.shot) / np.mean(self.weights))
            told = replace(told, clock=self.clock, powers=self.powers, numbers=self.numbers)
            self._conditions[scale] = replace(told, shot=shot, sent=self.sent)
        return self._conditions[scale]

    @cached_property
    def _conditions(self) -> dict[DriveScale, Conditions]:
        return {}


def clock_of(times: Floats) -> Floats:
    """The time of each reading in units of the usual gap, in which only a real pause shows.

    A pause counts for at most as many gaps as there are readings before it.
    """
    gaps = np.diff(times, prepend=times[0])
    usual = max(float(np.median(gaps)), 1e-9)
    paused = gaps > max(_PAUSE_SECONDS, _PAUSE_GAPS * usual)
    return np.cumsum(np.where(paused, np.minimum(gaps / usual, np.arange(len(gaps))), 1.0))
