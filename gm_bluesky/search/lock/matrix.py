"""The transfer matrix M as the lock needs it, kept up to date while the device drifts inside.

The inputs' phases are counted from the setpoint, so the locked port's row is real. Each row is
scaled to length 1, which removes the detectors' gains. A reading is then |M x|² + background, where
the input fields x are all 1 at the setpoint.

Drift inside a butterfly turns whole blocks of M: the phase of one waveguide before stage s is
shared by the N paths from 2^s inputs to N/2^s ports. So with the port mapping there are only
N log N numbers to track, and each reading gives N. Without it, every entry is tracked by itself.

Each number has a scalar Kalman filter in its steady state. With the process noise q and the Fisher
information I in each update, its variance is P = √(q / I), and an update adds P / (1 + P I) times
the gradient of the log-likelihood.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gm_bluesky._util.arrays import TURN, Complexes, Floats
from gm_bluesky.optics.model import TransferModel
from gm_bluesky.optics.wiring import find_wiring
from gm_bluesky.search.lock.parameters import TUNED

Singles = NDArray[Any]  # Single precision is ample, and halves the cost of a reading.


def _phasors(fields: Complexes) -> Complexes:
    return np.asarray(np.exp(1j * np.angle(fields)))


class TrackedMatrix:
    """``port`` counts from 0. Without a ``wiring``, the port mapping is read off the model."""

    def __init__(
        self, model: TransferModel, port: int, wiring: Mapping[str, Sequence[int]] | None
    ) -> None:
        matrix = model.matrix
        ports, shifters = matrix.shape
        power = np.sum(np.abs(matrix) ** 2, axis=1)
        live = power > TUNED.dead_detector * np.median(power)
        self._weights = np.divide(1, power, out=np.zeros(ports), where=live)
        self._total = float((power + model.floor).sum()) if ports >= shifters else None
        self.background = model.floor * self._weights
        self.dark = live & (np.arange(ports) != port)  #: the ports that show the phase errors

        wiring = wiring or find_wiring(matrix)
        # M is kept in the order of a butterfly's waveguides, where its blocks are regular.
        self._step = self._step_blocks if wiring else self._step_entries
        self._ports = np.argsort(wiring["outputs"]) if wiring else np.arange(ports)
        self._shifters = np.argsort(wiring["inputs"]) if wiring else np.arange(shifters)
        self._port_rows, self._shifter_columns = np.argsort(self._ports), np.argsort(self._shifters)
        self._locked_row = int(self._port_rows[port])
        matrix = matrix * _phasors(matrix[port]).conj() * np.sqrt(self._weights)[:, None]
        self._matrix: Singles = matrix[np.ix_(self._ports, self._shifters)].astype(np.complex64)

        self._scale, self._information, self._input_drift = 1.0, 0.0, 0.0
        self._pending: list[tuple[Floats, Complexes]] = []  # the pairs since the last update
        self._direction: Singles | float = 0.0  # of the last update

    def normalised(self, readings: Floats) -> Floats:
        """Readings in units of each port's mean power, whatever the laser's power is now."""
        laser = readings.sum(axis=-1, keepdims=True) / self._total if self._total else 1.0
        return np.asarray(readings * self._weights / np.maximum(laser, 1e-300))

    def forward(self, fields: Complexes | Floats) -> Complexes:
        """The fields at the ports that these at the inputs give (along the last axis)."""
        sent = np.tensordot(fields[..., self._shifters].astype(np.complex64), self._matrix.T, 1)
        return np.asarray(sent[..., self._port_rows], complex)

    def adjoint(self, fields: Complexes) -> Complexes:
        """The adjoint of `forward`, which in a lossless device is its inverse."""
        sent = np.tensordot(fields[..., self._ports].conj().astype(np.complex64), self._matrix, 1)
        return np.asarray(sent[..., self._shifter_columns].conj(), complex)

    def retrieve(self, phases: Floats, readings: Floats, rng: np.random.Generator) -> Floats:
        """The inputs' phase errors, however large, from readings at ``phases`` from the setpoint.

        Phase retrieval: find fields that have the measured amplitudes, and that some input phases
        give. Projecting on each set in turn gets stuck above 16 ports; reflecting does not
        (relaxed-reflect-reflect: Elser, Lan and Bendory, SIAM J. Imaging Sci. 11, 2429, 2018).
        """
        amplitudes = np.sqrt(np.maximum(self.normalised(readings) - self.background, 0))
        patterns = np.exp(1j * phases)
        guesses = np.exp(1j * rng.uniform(0, TURN, (TUNED.retrieval_starts, 1, phases.shape[1])))
        guesses[0] = 1
        iterate = fields = self.forward(guesses * patterns)
        for plain in np.repeat([False, True], TUNED.retrieval_iterations):
            iterate = amplitudes * _phasors(fields) if plain else iterate
            measured = amplitudes * _phasors(iterate)
            steps = self.adjoint(2 * measured - iterate - fields)
            guesses = _phasors(guesses + np.mean(steps * patterns.conj(), axis=1, keepdims=True))
            fields = self.forward(guesses * patterns)
            iterate = iterate + TUNED.relaxation * (fields - measured)
        best = guesses[np.sum((np.abs(fields) - amplitudes) ** 2, axis=(1, 2)).argmin(), 0]
        return np.asarray(np.angle(best * best.sum().conj()))

    def update(self, patterns: Floats, scores: Complexes, information: float, drift: float) -> None:
        """Take a batch's pairs of readings, and update M once there are enough.

        ``scores`` are the gradients of the pairs' log-likelihoods in the fields that the dither
        ``patterns`` gave each port. ``information`` is their Fisher information on a phase that N
        paths share. ``drift`` is the mean square of the batch's correction, in rad², which measures
        the process noise of the inputs.
        """
        self._pending += zip(patterns[:, self._shifters], scores[:, self._ports], strict=True)
        self._information += information
        self._input_drift += drift
        enough = max(TUNED.update_pairs, len(self._ports) // TUNED.ports_per_update_pair)
        if len(self._pending) < enough:
            return
        sent, seen = (np.array(x, np.complex64) for x in zip(*self._pending, strict=True))
        process_noise = TUNED.internal_drift * self._input_drift
        variance = self._scale * (process_noise / (self._information + 1e-30)) ** 0.5
        direction = self._step(-1j * seen.T @ sent, variance)
        self._pending, self._information, self._input_drift = [], 0.0, 0.0
        # Gradients that repeat mean that the filter lags, and ones that alternate, that it jitters.
        direction = direction / (np.linalg.norm(direction) + 1e-30)
        correlation = np.sum(direction.conj() * self._direction).real * direction.size**0.5
        scale = self._scale * np.exp(TUNED.kalman_scale_step * np.clip(correlation, -1, 1))
        self._scale, self._direction = float(np.clip(scale, *TUNED.kalman_scale_range)), direction

    def _step_blocks(self, gradient: Singles, variance: float) -> Singles:
        """Update the phases between a butterfly's stages. Returns the gradient in them."""
        size, by_path = len(gradient), (self._matrix.conj() * gradient).imag
        stages = range(1, size.bit_length() - 1)
        angles, by_phase = np.zeros_like(by_path), []
        for stage in stages:
            blocks = (size >> stage, 1 << stage, size >> stage, 1 << stage)
            sums = by_path.reshape(blocks).sum(axis=0, keepdims=True).sum(axis=3, keepdims=True)
            sums[0, self._locked_row % (1 << stage)] = 0  # The lock itself tracks these waveguides.
            angles.reshape(blocks)[:] += sums
            by_phase.append(sums.ravel())
        variance = min(variance, TUNED.max_variance)
        angles *= variance / (1 + variance * self._information * len(stages))
        self._matrix *= np.cos(angles) + 1j * np.sin(angles)
        return np.concatenate(by_phase)

    def _step_entries(self, gradient: Singles, variance: float) -> Singles:
        """Update each entry. It drifts as log N phases do, is seen 1/N as well, and is 1/√N."""
        size = gradient.shape[1]
        variance = min(variance * (size * np.log2(size)) ** 0.5, TUNED.max_variance) / size
        self._matrix += gradient * np.float32(variance / (1 + variance * self._information))
        self._matrix /= np.maximum(np.linalg.norm(self._matrix, axis=1, keepdims=True), 1e-30)
        return gradient
