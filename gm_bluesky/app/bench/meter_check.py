"""What `check --move` learns of each meter from random settings of all mirrors."""

import bluesky.plan_stubs as bps
import numpy as np
from bluesky.utils import MsgGenerator

from gm_bluesky._util.arrays import Floats
from gm_bluesky.app.bench.check import Findings
from gm_bluesky.app.bench.stroke import Stroke

# All tuned.
_SETTINGS = 12  # give each port its mean light to within a factor of about two
_PATIENT = 1.0  # seconds after a move, before a meter is blamed for what may be a slow mirror
_NOISES = 6.0  # a change of so many times the noise is real
_ODD = 20.0  # times the usual port's mean light, or that part of it; no port's loss is so odd
_CLIPPED = 0.95  # of the readings that follow
_IN_A_ROW = 6  # readings; a meter may take one for each range that it passes


class MeterCheck:
    def __init__(self, stroke: Stroke, findings: Findings) -> None:
        self._stroke, self._findings = stroke, findings
        self._detectors = stroke.bench.detectors
        self._rng = np.random.default_rng(1)

    def levels(self, wait: float) -> MsgGenerator[None]:
        """Name any meter that has frozen, or is in another unit than the rest."""
        for seconds in (wait, max(wait, _PATIENT)):
            _, rows = yield from self._survey(seconds, 2, words=True)
            frozen, factors = self._frozen(rows), self._factors(rows)
            if not frozen and (factors == 1).all():
                return
        sources = self._detectors.driver.sources
        self._findings.problems += [
            f"{sources[index]} has frozen: its reading does not change when the phase shifters "
            "move. Restart it, and see that its query or trigger starts a new measurement."
            for index in frozen
        ]
        self._findings.problems += [
            f"{sources[index]} reads about {1 / factors[index]:g} times what the other detectors "
            "do. Is it in another unit? Set it as they are, or give the `gain` that is shown."
            for index in np.flatnonzero(factors != 1).tolist()
        ]
        if (factors != 1).any():
            self._findings.advise("detectors", "gain", self._detectors.gain.get() * factors)

    def ranges(self, wait: float) -> MsgGenerator[None]:
        """Name a meter whose first reading of more light is clipped to the range it was in."""
        for seconds in (wait, patient := max(wait, _PATIENT)):
            settings, rows = yield from self._survey(seconds, 3)
            first, late = rows[:, 0], rows[:, -1]
            least = _NOISES * np.median(np.abs(rows[:, 1] - late), axis=0)
            lacking = np.where((first < _CLIPPED * late) & (late - first > least), late - first, 0)
            if not lacking.any():
                return
        index = int(lacking.max(axis=0).argmax())
        dark, bright = settings[late[:, index].argmin()], settings[lacking[:, index].argmax()]
        counts = []
        for _ in range(2):  # a spike does not come twice
            fall = (yield from self._readings(dark, patient, _IN_A_ROW))[:, index]
            rise = (yield from self._readings(bright, patient, _IN_A_ROW))[:, index]
            clipped = rise < min(_CLIPPED * rise[-1], rise[-1] - least[index])
            counts.append(int(clipped.argmin()))
        if fall[0] - fall[-1] > (rise[-1] - rise[0]) / 3:  # late both ways, which is a lag
            return
        if min(counts):
            more = max(counts) * round(self._detectors.averages.get())
            self._findings.problems.append(
                f"The first reading of {self._detectors.driver.sources[index]} after the light has "
                f"risen is too low, as if it were changing range. Raise `discard` by {more}, or "
                "give it a fixed range."
            )
            self._findings.advise_discard(self._stroke.bench, more)

    def _survey(
        self, wait: float, count: int, *, words: bool = False
    ) -> MsgGenerator[tuple[list[Floats], Floats]]:
        """The settings, and their readings as settings x `count` x ports."""
        transmitter = self._stroke.bench.transmitter if words else None
        settings, rows = [self._stroke.scattered(self._rng) for _ in range(_SETTINGS)], []
        for trial, volts in enumerate(settings):
            if transmitter:  # one word may leave a port dark
                yield from bps.mv(transmitter, trial % transmitter.words + 1)
            rows.append((yield from self._readings(volts, wait, count)))
        if transmitter:
            yield from bps.mv(transmitter, 1)
        return settings, np.array(rows)

    def _readings(self, volts: Floats, wait: float, count: int) -> MsgGenerator[Floats]:
        yield from self._stroke.go(self._stroke.bench.mirrors, volts, wait)
        rows = np.empty((count, self._detectors.size))
        for row in rows:
            row[:] = yield from self._stroke.powers()
        return rows

    def _frozen(self, rows: Floats) -> list[int]:
        """The meters that end on one number throughout half the settings, unless it is darkness."""
        last = rows[_SETTINGS // 2 :]
        still = (last == last[0, 0]).all(axis=(0, 1)) & (last[0, 0] != 0)
        if still.all() and not self._findings.noise:  # without noise, dead mirrors do the same
            return []
        return np.flatnonzero(still & ~self._detectors.saturated).tolist()

    def _factors(self, rows: Floats) -> Floats:
        """The power of ten that brings each meter to the others' level."""
        mean, factors = rows[:, -1].mean(axis=0), np.ones(rows.shape[-1])
        # A port that shows only noise is dark. The median keeps a clipped first reading out.
        noise = np.median(np.abs(rows[:, -1] - rows[:, 0]), axis=0)
        if (lit := (rows[:, -1].std(axis=0) > _NOISES / 2 * noise) & (mean > 0)).any():
            decades = np.log10(np.sort(mean[lit])[(lit.sum() - 1) // 2] / mean[lit])
            prefix = 3 * np.round(decades / 3)  # most units differ by thousands
            nearest = np.where(np.abs(decades - prefix) < 0.7, prefix, np.round(decades))
            factors[lit] = np.where(np.abs(decades) > np.log10(_ODD), 10**nearest, 1)
        return factors
