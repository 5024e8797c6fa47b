"""What reading the same setting again shows: lag, jitter, drift and noise.

A model's misfit cannot tell noise from its own faults, but a repeated reading can. All changes are
rms over the ports, as a fraction of the mean power.
"""

from collections.abc import Callable

import numpy as np

from gm_bluesky._util.arrays import Floats
from gm_bluesky._util.wording import percent
from gm_bluesky.estimation.criteria import CRITERIA
from gm_bluesky.estimation.posterior import Estimate
from gm_bluesky.model.readout_checks import readout_hint
from gm_bluesky.search.approach import Approach
from gm_bluesky.search.protocol import Routine
from gm_bluesky.search.rig import Rig

_LAG_TRIALS = 4  # moves, after each of which a lag must show
_REPEATS = 3  # further readings at one setting, which show the noise
_CLEARLY = 4.0  # times the noise
_WATCHED, _APART = 36, 12  # readings at one setting, and how far apart drift is sought in them


class Repeatability:
    """The evidence that one calibration gathers."""

    def __init__(self, rig: Rig) -> None:
        self._rig, self._lag_ruled_out = rig, False
        self._repeats: list[float] = []  # changes from one reading to the next, with no move
        self._revisits: dict[int, float] = {}  # changes since an earlier reading, by its index

    @property
    def scatter(self) -> float:
        """Of one reading: what the repeats show or, if that is more, the revisits."""
        each = (self._repeats, list(self._revisits.values()))
        return float(np.sqrt(max(np.mean(np.square(changes or 0)) for changes in each) / 2))

    @property
    def vibrates(self) -> bool:
        """Whether readings have differed from one to the next, more than once, as by jitter."""
        return sum(change > 2 * CRITERIA.notable_jitter for change in self._repeats) >= 2

    def lag(self, move: Callable[[int], Routine[Floats]]) -> Routine[str]:
        """Read again without moving. If that differs, see whether it does after each new ``move``.

        Nothing else shows a lag that is the same in every reading, the verification's included.
        """
        rig, lags = self._rig, list[float]()
        while not self._lag_ruled_out and len(lags) < _LAG_TRIALS:
            if lags:
                yield from move(1)
            shot = rig.readout.counted * (1 + 1 / rig.repeats[-1]) / max(_mean(rig), 1e-9)
            lags.append((yield from self._again()))
            self._lag_ruled_out = lags[-1] < max(CRITERIA.lag / len(lags), _CLEARLY * shot**0.5)
            for _ in range(0 if self._lag_ruled_out else _REPEATS):
                self._repeats.append((yield from self._again()))
                self._lag_ruled_out = np.median(lags) < _CLEARLY * np.sqrt(2) * self.scatter
        if self._lag_ruled_out:
            self._repeats += lags
            return ""
        return (
            "The readings lag the moves: with no phase shifter moving, the next reading differed "
            f"by {percent(float(np.median(lags)), 0)} of the mean power, and later ones did not. "
            "Raise settle_time (in bursts, lower the `rate`), or have the detectors take a new "
            "value when triggered. A meter that changes its range needs `discard = 1`, or a fixed "
            "range. `gm-bluesky check --move` measures the lag."
        )

    def revisit(self, found: Estimate) -> Routine[None]:
        """If the fit has phase errors that are not yet known for jitter, revisit an old setting."""
        rig = self._rig
        if found.scatter.jitter < CRITERIA.notable_jitter:
            return
        if self.vibrates or (self.explains(found, _CLEARLY / 2) and len(self._revisits) >= 2):
            return
        owed = len(self._repeats) < _REPEATS  # One alone may be small by chance.
        for index in [k for k in rig.repeatable() if k not in self._revisits][:1]:
            volts, word = rig.volts[index], rig.words[index]
            step = rig.step(volts, "check", approach=Approach.FROM_ANYWHERE, word=word)
            again = (yield from rig.measure([step], 0))[0]
            self._revisits[index] = difference(rig, again, rig.powers[index])
            owed = True
        if owed:
            for _ in range(_REPEATS):
                self._repeats.append((yield from self._again()))

    def systematic_error(self, found: Estimate) -> float:
        """The fit's phase errors in rad rms, if no repeated reading shows them; else 0."""
        return 0.0 if self.explains(found, CRITERIA.systematic_ratio) else found.scatter.jitter

    def refutes(self, found: Estimate) -> bool:
        """Whether large phase errors have proved systematic, round after round."""
        large = self.systematic_error(found) > CRITERIA.untrusted_phase_error
        return large and len(self._revisits) >= 3

    def findings(self, found: Estimate) -> tuple[str, ...]:
        """Jitter is reported if the fit shows it and repeated readings bear it out."""
        jitter = found.scatter.jitter
        if jitter < CRITERIA.notable_jitter or not self.explains(found, _CLEARLY / 2):
            return ()
        if "jump" not in found.model.terms:  # The fit has taken its slower part for drift.
            jitter = np.sqrt(jitter**2 + found.wander.var(axis=0).mean())
        return (f"phase jitter of {jitter:.2f} rad rms",)

    def explains(self, found: Estimate, ratio: float) -> bool:
        return ratio * self.scatter > found.total_noise

    def _again(self) -> Routine[float]:
        before = self._rig.powers[-1]
        return difference(self._rig, before, (yield from self._rig.again("check", photons=0)))


def too_much_drift(rig: Rig) -> Routine[str]:
    return _drift(*(yield from _watch(rig)), 1)


def unsteady(rig: Rig, strict: bool = False) -> Routine[str]:
    """Drift or noise that is too much for a fit; or if ``strict``, for a search with no model."""
    (near, far), scale = (yield from _watch(rig)), 1 / 3 if strict else 1
    if (drift := _drift(near, far, scale)) or near / np.sqrt(2) < scale * CRITERIA.noise:
        return drift
    hint = readout_hint(np.array(rig.powers)) if rig.readout.name == "power" else ""
    return (
        f"Too much noise: successive readings differ by {percent(near, 0)} of the mean power. "
        f"Average longer, raise the laser power, or look for vibration. {hint}"
    ).strip()


def _watch(rig: Rig) -> Routine[tuple[float, float]]:
    """At one setting, how much successive readings differ, and those a dozen apart.

    Drift adds up over time, and noise does not. Counters' own noise is left out.
    """
    # At a codeword the light would hardly feel the phases, so an early setting is taken.
    rows = [(yield from rig.read(np.clip(rig.volts[0], *rig.room), "check", photons=0))]
    for _ in range(_WATCHED):
        rows.append((yield from rig.again("check", photons=0)))
    shot = 2 * rig.readout.counted / max(_mean(rig), 1e-9)
    pairs = (zip(rows[1:], rows[1 + gap :], strict=False) for gap in (1, _APART))
    near, far = (np.mean([difference(rig, *pair) for pair in each]) for each in pairs)
    return float(np.sqrt(max(near**2 - 2 * shot, 0))), float(np.sqrt(max(far**2 - 2 * shot, 0)))


def _drift(near: float, far: float, scale: float) -> str:
    if far < max(scale * CRITERIA.drift, 1.5 * near):
        return ""
    return (
        f"Too much drift: within {_APART} readings, one that was repeated changed by "
        f"{percent(far, 0)} of the mean power. Shield the bench, let it settle, or read faster."
    )


def difference(rig: Rig, one: Floats, other: Floats) -> float:
    """Between two readings, without the laser's noise where that can be taken out."""
    one, other = rig.signal(one), rig.signal(other)
    mean = 1 / rig.ports if rig.ports >= rig.bench.inputs else _mean(rig)
    return float(np.sqrt(np.mean((one - other) ** 2)) / max(mean, 1e-300))


def _mean(rig: Rig) -> float:
    return float(np.mean(rig.powers))
