"""Tell faint light from none, over many readings. Any one of them may be dark by chance."""

import math

import numpy as np
from scipy.special import bdtrc

from gm_bluesky._util.arrays import Floats

_UNLIKELY = 1e-4  # the chance that darkness passes for light in one test
_ALARM = 16.0  # nats of evidence for an outage; steady light gives them once in over 1e7 readings
_DEVIATIONS = 2  # standard errors by which the usual level is understated, as it is an estimate
_STEP = 4  # standard deviations of a rise that show that the light came on during a check
# Tuned: the least and the most of the usual count that an outage is expected to leave. The most
# applies only below `_FAINT` counts a reading, where the wrong ports' counts are mostly dark ones.
_LEFT, _MOST_LEFT, _FAINT = 0.2, 0.7, 10.0
_FEW = 30  # readings, up to which a photodiode's variance is overstated twofold or more
_STEADIEST = 0.02  # of the total: the least noise that is assumed of photodiodes


def follows_symbols(powers: Floats, ports: list[int], counted: bool) -> bool:
    """Whether readings depend on the symbols for these ports, which were sent in turn.

    A background does not: each of its counts falls on any of the symbols with the same chance.
    Without counters, each reading gives one count to its brightest port.
    """
    counts = powers.clip(0) if counted else powers == powers.max(axis=1, keepdims=True)
    table = counts.reshape(-1, len(ports), powers.shape[1]).sum(axis=0)
    table = np.rint(table / max(table.max() / 1e6, 1)).astype(int)  # bdtrc takes 32 bits
    own, chance = table[:, np.subtract(ports, 1)], 1 / len(ports)
    as_sent = bdtrc(np.trace(own) - 1, own.sum(), chance)
    elsewhere = bdtrc(table - 1, table.sum(axis=0), chance).min() * table.size
    return bool(min(as_sent, elsewhere) < _UNLIKELY)


class OutageWatch:
    """Page's cumulative sum of the evidence that the total light has fallen to the background.

    An outage began where that sum last left zero. It starts from the ``powers`` of a check that
    showed light, with the symbols for these ``ports``.
    """

    def __init__(self, powers: Floats, ports: list[int], counted: bool) -> None:
        self._counted, self._size = counted, powers.shape[1]
        totals = powers.sum(axis=1)
        shortfall = np.cumsum(totals.mean() - totals)
        rose = shortfall.max() > _STEP * np.diff(totals).std() * math.sqrt(len(totals) / 8)
        first = min(int(shortfall.argmax()) + 1, len(totals) - 2) if rose else 0
        self._lit = np.sum([*map(self._moments, powers[first:], ports[first:])], axis=0)
        self._doubted, self._evidence = np.zeros_like(self._lit), 0.0
        self.doubted = 0  #: how many of the latest readings may have been taken in an outage

    @staticmethod
    def _moments(powers: Floats, port: int) -> Floats:
        total = powers.sum()
        return np.array([1, total, total**2, total - powers[port - 1]])

    def lost(self, powers: Floats, port: int, telling: bool = True) -> bool:
        """Take in the next reading, and say whether the light has gone.

        One that is not ``telling`` is of a port that is dim even in light.
        """
        self.doubted += 1
        if telling:
            self._doubted += (moments := self._moments(powers, port))
            self._evidence = max(self._evidence + self._log_odds(moments[1]), 0)
        if not self._evidence:
            self._lit += self._doubted
            self._doubted[:] = self.doubted = 0
        return self._evidence > _ALARM

    def _log_odds(self, total: float) -> float:
        """Of an outage against the usual light: for Poisson counts, or else Gaussian noise."""
        number, (_, mean, square, stray) = self._lit[0], (self._lit / self._lit[0]).tolist()
        variance = max((square - mean**2) * (1 + _FEW / number), (_STEADIEST * mean) ** 2)
        usual = mean - _DEVIATIONS * math.sqrt(max(mean if self._counted else variance, 0) / number)
        if usual <= 0:
            return -math.inf
        if not self._counted:
            return float(usual * (usual / 2 - total) / variance)
        background = stray * self._size / (self._size - 1) * (usual < _FAINT)
        left = min(max(background / usual, _LEFT), _MOST_LEFT)
        return float(total * math.log(left) + (1 - left) * usual)
