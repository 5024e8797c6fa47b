"""How good a receiver a measured codebook makes, and the limits to compare it with.

`photons` is always the mean number of photons in one symbol (one input of the device) as it
arrives at the receiver. The limits are those of lossless receivers without dark counts.

The Green Machine's and the other limits are as in Guha, Phys. Rev. Lett. 106, 240502 (2011).
"""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import PchipInterpolator
from scipy.special import entr, xlog1py

from gm_bluesky._util.arrays import Floats
from gm_bluesky.errors import InputError
from gm_bluesky.optics.codebook import Codebook

__all__ = [
    "Receiver",
    "dolinar_bits_per_photon",
    "holevo_bits_per_photon",
    "ideal_bits_per_photon",
]

_WIDE = 128  # above this many ports, the survey computes one point in five

EXACT_PORTS = 16  # up to here, all 2^N patterns of clicks are summed
_LN2 = np.log(2)


def ideal_bits_per_photon(photons: ArrayLike, ports: int) -> Floats:
    """A perfect Green Machine: one click names the codeword, and no click erases it."""
    energy = ports * _photons(photons)
    return np.asarray(-np.expm1(-energy) * np.log2(ports) / energy)


def dolinar_bits_per_photon(photons: ArrayLike) -> Floats:
    """The best symbol-by-symbol receiver of binary phase-shift keying; at most 2 / ln 2."""
    mean = _photons(photons)
    bias = np.sqrt(-np.expm1(-4 * mean))  # the Helstrom error is (1 - bias) / 2
    return np.asarray((xlog1py(1 + bias, bias) + xlog1py(1 - bias, -bias)) / (2 * _LN2 * mean))


def holevo_bits_per_photon(photons: ArrayLike) -> Floats:
    """The Holevo limit, which no modulation and no receiver can pass."""
    mean = _photons(photons)
    return np.asarray((xlog1py(1 + mean, mean) + entr(mean)) / (_LN2 * mean))


class Receiver:
    """A measured device with a photon counter at each port that clicks or does not.

    Args:
        crosstalk: A `Codebook`, or a square array in which row p holds the light at each detector
            with codeword p. Rows are scaled to sum to 1, after negative noise is set to 0.
        loss_db: All loss from the receiver's input to a click, detector efficiency included.
        dark_counts: The mean number of dark counts at one detector during one codeword.
    """

    def __init__(
        self, crosstalk: Codebook | ArrayLike, *, loss_db: float = 0.0, dark_counts: float = 0.0
    ) -> None:
        for name, value in (("loss_db", loss_db), ("dark_counts", dark_counts)):
            if not 0 <= value < np.inf:
                raise InputError(f"{name} must be a number of at least 0, not {value}.")
        self.loss_db, self.dark_counts = float(loss_db), float(dark_counts)
        self.crosstalk = _shares(crosstalk)
        self.ports = len(self.crosstalk)
        #: Symbols in a codeword: the number of inputs.
        self.symbols = crosstalk.volts.shape[1] if isinstance(crosstalk, Codebook) else self.ports

    @cached_property
    def extinction_db(self) -> Floats:
        """For each codeword, its own port over the brightest other one; inf if all are dark."""
        own = np.diag(self.crosstalk)
        with np.errstate(divide="ignore"):
            return np.asarray(10 * np.log10(own / (self.crosstalk - np.diag(own)).max(axis=1)))

    @cached_property
    def orthogonality(self) -> float:
        """1 minus the largest squared overlap of two codewords; a lower bound.

        Powers do not show the phases of the leaks, so all are taken to add up.
        """
        fields = np.sqrt(self.crosstalk)
        return max(1 - float(np.triu(fields @ fields.T, 1).max()) ** 2, 0.0)

    def bits_per_photon(self, photons: ArrayLike) -> Floats:
        """Mutual information between equally likely codewords and the clicks, per photon.

        Exact up to 16 ports. Above that it is a lower bound, which does not tell patterns of
        several clicks apart and is tight while those are rare.
        """
        energy = self.symbols * _photons(photons)
        light = 10 ** (-self.loss_db / 10) * self.crosstalk
        information = _all_patterns if self.ports <= EXACT_PORTS else _single_clicks
        nats = [information(each * light + self.dark_counts) for each in energy.flat]
        return np.asarray(np.maximum(nats, 0).reshape(energy.shape) / (_LN2 * energy))

    @cached_property
    def _survey(self) -> tuple[Floats, Floats]:
        photons = np.geomspace(1e-7, 10, 161)
        if self.ports > _WIDE:
            curve = PchipInterpolator(np.log(photons[::5]), self.bits_per_photon(photons[::5]))
            return photons, curve(np.log(photons))
        return photons, self.bits_per_photon(photons)

    @property
    def advantage(self) -> tuple[float, float] | None:
        """The range of photons per symbol in which it beats the Dolinar receiver, if any.

        The range is searched from 1e-7 to 10, in steps of 12 %.
        """
        photons, bits = self._survey
        better = photons[bits > dolinar_bits_per_photon(photons)]
        return (float(better[0]), float(better[-1])) if better.size else None

    @property
    def verdict(self) -> str:
        """Whether it beats symbol-by-symbol detection, in words."""
        photons, bits = self._survey
        best = f"at best {bits.max():.2f} bits per photon, against at most {2 / _LN2:.2f}"
        if self.advantage:
            low, high = self.advantage
            where = f"below {high:.2g}" if low == photons[0] else f"from {low:.2g} to {high:.2g}"
            return f"Beats symbol-by-symbol detection {where} photons per symbol: {best}."
        text = f"Does not beat symbol-by-symbol detection: {best}."
        if np.log2(self.ports) < 2 / _LN2:
            text += f" No Green Machine of {self.ports} ports can; it takes 8 or more."
        return text

    def to_dict(self) -> dict[str, Any]:
        """The figures as JSON-safe values; an unbounded extinction is None."""
        return {
            "format": 1,
            "loss_db": self.loss_db,
            "dark_counts": self.dark_counts,
            "extinction_db": [float(db) if np.isfinite(db) else None for db in self.extinction_db],
            "orthogonality": self.orthogonality,
            "best_bits_per_photon": float(self._survey[1].max()),
            "advantage": self.advantage and list(self.advantage),
        }

    def __repr__(self) -> str:
        return (
            f"Receiver of {self.ports} ports, with {self.loss_db:g} dB of loss and "
            f"{self.dark_counts:g} dark counts per detector and codeword\n"
            f"Worst extinction {self.extinction_db.min():.1f} dB, "
            f"orthogonality at least {100 * self.orthogonality:.1f} %\n{self.verdict}"
        )


def _all_patterns(counts: Floats) -> float:
    """Information in nats, from the mean counts (codewords x detectors)."""
    odds = np.stack([np.exp(-counts), -np.expm1(-counts)], axis=-1)
    halves = []
    for half in np.array_split(odds, 2, axis=1):
        patterns = np.ones((len(counts), 1))
        for detector in half.swapaxes(0, 1):
            patterns = (patterns[:, :, None] * detector[:, None, :]).reshape(len(counts), -1)
        halves.append(patterns)
    # Given the codeword the detectors are independent, so their entropies add.
    return float(entr(halves[0].T @ halves[1] / len(counts)).sum() - entr(odds).sum() / len(counts))


def _single_clicks(counts: Floats) -> float:
    """The same, when the outcomes are no click, one click at each detector, and several."""
    total = counts.sum(axis=1, keepdims=True)
    single = -np.expm1(-counts) * np.exp(counts - total)
    several = np.maximum(-np.expm1(-total) - single.sum(axis=1, keepdims=True), 0)
    channel = np.hstack([np.exp(-total), single, several])
    return float(entr(channel.mean(axis=0)).sum() - entr(channel).sum() / len(counts))


def _shares(source: Codebook | ArrayLike) -> Floats:
    values = source.crosstalk if isinstance(source, Codebook) else source
    if values is None:
        raise InputError("This codebook has no measured crosstalk; run check_codebook on it.")
    try:
        light = np.maximum(np.asarray(values, dtype=float), 0)
    except (TypeError, ValueError) as error:
        raise InputError("crosstalk must be a Codebook or a square array of numbers.") from error
    if light.ndim != 2 or not 2 <= light.shape[0] == light.shape[1]:
        raise InputError(f"crosstalk must be square, of 2 or more ports, not {light.shape}.")
    if not np.isfinite(light).all() or not light.any(axis=1).all():
        raise InputError("Each row of crosstalk must be finite and hold some light.")
    return np.asarray(light / light.sum(axis=1, keepdims=True))


def _photons(photons: ArrayLike) -> Floats:
    mean = np.asarray(photons, dtype=float)
    if not np.all((mean > 0) & np.isfinite(mean)):
        raise InputError("Mean photon numbers must be finite and above 0.")
    return mean
