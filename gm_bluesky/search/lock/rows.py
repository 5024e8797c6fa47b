"""The transfer matrix as the hold needs it, and its upkeep while the inside of the device drifts.

The inputs' phases are counted from the lock, so the held port's row is real, and each row is
scaled to length 1, which removes the detectors' gains. A reading is then ``|rows @ x|²``, with x
all ones at the lock.

Drift inside a butterfly turns whole blocks of this matrix: the phase of one line before stage s is
shared by the N paths from 2^s inputs to N/2^s ports. So with a wiring there are only N log N
numbers to follow, and each reading gives N. Without one, every entry is followed by itself.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gm_bluesky._util.arrays import TURN, Complexes, Floats
from gm_bluesky.optics.model import TransferModel
from gm_bluesky.optics.wiring import find_wiring
from gm_bluesky.search.fitting.retrieve import unit

Singles = NDArray[Any]  # Single precision is ample, and halves the cost of a reading.

# All tuned.
_DEAD = 0.05  # of the median port's light; a detector with less is left out
_INSIDE = 1 / 16  # the variance of drift inside, over that of the inputs, until the readings differ
_HASTES, _HASTE_STEP = (0.5, 8.0), 0.2  # how far, and how fast, they may change the rate it gives
_MOST_DOUBT = 0.3  # rad²
_BATCH, _PORTS_A_PAIR = 8, 32  # pairs between updates: at least 8, and more as an update gets dear
_STARTS, _ROUNDS, _LAST_ROUNDS, _RELAXATION = 4, 50, 8, 0.7  # of the search for lost phases


class Rows:
    """``port`` counts from 0. ``wiring`` is the codebook's, or else is read off the model."""

    def __init__(
        self, model: TransferModel, port: int, wiring: Mapping[str, Sequence[int]] | None
    ) -> None:
        matrix = model.matrix
        ports, mirrors = matrix.shape
        level = np.sum(np.abs(matrix) ** 2, axis=1)
        live = level > _DEAD * np.median(level)
        self._weights = np.divide(1, level, out=np.zeros(ports), where=live)
        self._total, self._floor = float((level + model.floor).sum()), model.floor * self._weights
        self._sees_all = ports >= mirrors
        self.dark = live & (np.arange(ports) != port)  #: the ports that show the errors

        wiring = wiring or find_wiring(matrix)
        # In a butterfly's own order its blocks are regular.
        self._wired = wiring is not None
        self._ports = np.argsort(wiring["outputs"]) if wiring else np.arange(ports)
        self._mirrors = np.argsort(wiring["inputs"]) if wiring else np.arange(mirrors)
        self._port_lines, self._mirror_lines = np.argsort(self._ports), np.argsort(self._mirrors)
        self._held = int(self._port_lines[port])
        rows = matrix * unit(matrix[port]).conj() * np.sqrt(self._weights)[:, None]
        self._rows: Singles = rows[np.ix_(self._ports, self._mirrors)].astype(np.complex64)

        self._haste, self._information, self._wander = 1.0, 0.0, 0.0
        self._lessons: list[tuple[Floats, Complexes]] = []
        self._last_slope: Singles | float = 0.0

    def scaled(self, readings: Floats) -> Floats:
        """Readings in units of each port's mean power, whatever the laser's power is now."""
        laser = readings.sum(axis=1, keepdims=True) / self._total if self._sees_all else 1.0
        return np.asarray(readings * self._weights / np.maximum(laser, 1e-300))

    def forward(self, fields: Complexes | Floats) -> Complexes:
        """The fields at the ports that these at the inputs give (along the last axis)."""
        sent = np.tensordot(fields[..., self._mirrors].astype(np.complex64), self._rows.T, 1)
        return np.asarray(sent[..., self._port_lines], complex)

    def back(self, fields: Complexes) -> Complexes:
        """The adjoint of `forward`, which in a lossless device is its inverse."""
        sent = np.tensordot(fields[..., self._ports].conj().astype(np.complex64), self._rows, 1)
        return np.asarray(sent[..., self._mirror_lines].conj(), complex)

    def locate(self, phases: Floats, readings: Floats, rng: np.random.Generator) -> Floats:
        """The inputs' errors, however large, from readings at these phases from the lock.

        Fields are sought that have the measured amplitudes and that some input phases give.
        Projecting on each in turn gets stuck above 16 ports; reflecting does not (relaxed-reflect-
        reflect: Elser, Lan and Bendory, SIAM J. Imaging Sci. 11, 2429, 2018).
        """
        amplitudes = np.sqrt(np.maximum(self.scaled(readings) - self._floor, 0))
        probes = np.exp(1j * phases)
        guesses = np.exp(1j * rng.uniform(0, TURN, (_STARTS, 1, phases.shape[1])))
        guesses[0] = 1
        trial = fields = self.forward(guesses * probes)
        for left in reversed(range(_ROUNDS)):
            if left < _LAST_ROUNDS:  # It ends with plain projections.
                trial = amplitudes * unit(fields)
            measured = amplitudes * unit(trial)
            steps = self.back(2 * measured - trial - fields)
            guesses = unit(guesses + np.mean(steps * probes.conj(), axis=1, keepdims=True))
            fields = self.forward(guesses * probes)
            trial = trial + _RELAXATION * (fields - measured)
        misfits = np.sum((np.abs(fields) - amplitudes) ** 2, axis=(1, 2))
        best = guesses[misfits.argmin(), 0]
        return np.asarray(np.angle(best * best.sum().conj()))

    def learn(self, nudge: Floats, pull: Complexes, information: float, wander: float) -> None:
        """Take note of one pair of readings, and now and then update the rows.

        ``pull`` is the slope of the pair's log-likelihood in the field that ``nudge`` gave each
        port. ``information`` is its Fisher information on a phase that N paths share.
        ``wander`` is the mean square of the pair's correction, which measures the inputs' drift.
        """
        self._lessons.append((nudge[self._mirrors], pull[self._ports]))
        self._information += information
        self._wander += wander
        if len(self._lessons) < max(_BATCH, len(pull) // _PORTS_A_PAIR):
            return
        nudges, pulls = (np.array(part, np.complex64) for part in zip(*self._lessons, strict=True))
        entries = -1j * pulls.T @ nudges
        # The steady variance of a Kalman filter that follows a random walk.
        doubt = self._haste * (_INSIDE * self._wander / (self._information + 1e-30)) ** 0.5
        slope = (self._turn_blocks if self._wired else self._move_entries)(entries, doubt)
        self._lessons, self._information, self._wander = [], 0.0, 0.0
        # Slopes that repeat mean that the model lags, and ones that alternate, that it jitters.
        slope = slope / (np.linalg.norm(slope) + 1e-30)
        agreement = np.sum(slope.conj() * self._last_slope).real * slope.size**0.5
        changed = self._haste * np.exp(_HASTE_STEP * np.clip(agreement, -1, 1))
        self._haste, self._last_slope = float(np.clip(changed, *_HASTES)), slope

    def _turn_blocks(self, entries: Singles, doubt: float) -> Singles:
        size, paths = len(entries), (self._rows.conj() * entries).imag
        stages = range(1, size.bit_length() - 1)
        turned, slopes = np.zeros_like(paths), []
        for stage in stages:
            blocks = (size >> stage, 1 << stage, size >> stage, 1 << stage)
            slope = paths.reshape(blocks).sum(axis=0, keepdims=True).sum(axis=3, keepdims=True)
            slope[0, self._held % (1 << stage)] = 0  # The lock itself follows these lines.
            turned.reshape(blocks)[:] += slope
            slopes.append(slope.ravel())
        doubt = min(doubt, _MOST_DOUBT)
        turned *= doubt / (1 + doubt * self._information * len(stages))
        self._rows *= np.cos(turned) + 1j * np.sin(turned)
        return np.concatenate(slopes)

    def _move_entries(self, entries: Singles, doubt: float) -> Singles:
        # An entry drifts as log N phases do, is seen 1/N as well, and is 1/√N in size.
        size = entries.shape[1]
        doubt = min(doubt * (size * np.log2(size)) ** 0.5, _MOST_DOUBT) / size
        self._rows += entries * np.float32(doubt / (1 + doubt * self._information))
        self._rows /= np.maximum(np.linalg.norm(self._rows, axis=1, keepdims=True), 1e-30)
        return entries
