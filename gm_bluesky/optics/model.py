"""A bench as fitted from intensities: its transfer matrix and its mirrors' response."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gm_bluesky.errors import InputError
from gm_bluesky.optics.matrices import best_phases
from gm_bluesky.optics.response import MirrorResponse
from gm_bluesky.optics.types import TURN, Complexes, Floats
from gm_bluesky.versions import check_version
from gm_bluesky.wording import percent

MODEL_FORMAT = 1
_VERY_LOSSY = 0.05  # see `_swing`


@dataclass(frozen=True, eq=False, repr=False)
class TransferModel:
    """``powers = |matrix @ exp(i phases(volts))|² + floor``, in the units that were fitted.

    Intensities fix the matrix only up to each output's phase and one overall conjugation.

    Attributes
    ----------
    matrix : ports x mirrors, complex.
    floor : per port, the light that does not interfere plus the detector's dark offset.
    response : the mirrors' phase against volts.
    hysteresis : loop width over the range that was driven, as a fraction of that range.
    residual : rms misfit over the mean power, corrected for the number of fitted parameters.
    uncertainty : the share that the worst port's codeword is expected to lose to fit errors.
    determined, reason : whether the data fix the matrix, and if not, why.
    residuals : readings x ports, measured minus fitted; not kept in files.
    """

    matrix: Complexes
    floor: Floats
    response: MirrorResponse
    hysteresis: float = 0.0
    residual: float = 0.0
    uncertainty: float = 0.0
    determined: bool = True
    reason: str = ""
    residuals: Floats | None = None

    @property
    def volts_per_turn(self) -> Floats:
        """Per mirror; negative for one that moves against the others."""
        gain = self.response.gain
        return TURN / np.where(np.abs(gain) > 1e-12, gain, 1e-12)

    def phases(self, volts: ArrayLike) -> Floats:
        """Input phases for one row of volts, or for rows that are visited in order."""
        array = np.asarray(volts, dtype=float)
        mirrors = self.matrix.shape[1]
        if array.ndim not in (1, 2) or array.shape[-1] != mirrors or not array.size:
            raise InputError(
                f"volts has shape {array.shape}; give {mirrors} values, or readings x {mirrors}."
            )
        return self.response.phases(np.atleast_2d(array)).reshape(array.shape)

    def predict(self, volts: ArrayLike) -> Floats:
        """Powers for one row of volts, or for rows that are visited in order.

        Where hysteresis was fitted, the rows continue from the last fitted reading, unless they
        begin with the first one.
        """
        return self.powers(self.phases(volts))

    def powers(self, phases: Floats) -> Floats:
        """Powers for input phases."""
        return np.asarray(np.abs(np.exp(1j * phases) @ self.matrix.T) ** 2 + self.floor)

    def codewords(self) -> Floats:
        """Input phases (ports x mirrors) that give each port its best share of the light."""
        mirrors = self.matrix.shape[1]
        brightest = -np.angle(self.matrix)
        seen = np.count_nonzero(self.matrix.any(axis=1))
        if seen < mirrors:  # Some light goes unseen, so the brightest is the best.
            return brightest
        balanced = self.matrix * np.sqrt(_balance(self.matrix))[:, None]
        swing = _swing(balanced)
        if swing > max(_VERY_LOSSY, 8 * self.uncertainty):
            # Detector gains cannot be told from the device's own loss; take them as they read.
            return best_phases(self.matrix, np.maximum(self.floor, 0))
        # Where the total's swing is only fit error, half of the step averages two independent
        # estimates of the codeword: the port's own row, and the nulls of all the others.
        trust = 0.5 + 0.5 * max(0.0, 1 - 4 * self.uncertainty / max(swing, 1e-12))
        return _raise_shares(balanced, brightest, trust)

    def to_dict(self) -> dict[str, Any]:
        """A JSON-safe, versioned copy."""
        return {
            "format": MODEL_FORMAT,
            "matrix_real": self.matrix.real.tolist(),
            "matrix_imag": self.matrix.imag.tolist(),
            "floor": self.floor.tolist(),
            "response": self.response.to_dict(),
            "hysteresis": float(self.hysteresis),
            "residual": float(self.residual),
            "uncertainty": float(self.uncertainty),
            "determined": bool(self.determined),
            "reason": self.reason,
        }

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "TransferModel":
        check_version(data, "model", MODEL_FORMAT)
        try:
            model = cls(
                np.array(data["matrix_real"], float) + 1j * np.array(data["matrix_imag"], float),
                np.array(data["floor"], float),
                MirrorResponse.from_dict(data["response"]),
                float(data["hysteresis"]),
                float(data["residual"]),
                float(data["uncertainty"]),
                bool(data["determined"]),
                str(data["reason"]),
            )
            if not np.isfinite(model.predict(model.response.centre)).all():
                raise ValueError("it holds values that are not numbers")
        except (KeyError, IndexError, TypeError, ValueError) as error:
            raise InputError(f"The model is damaged ({error!r}); export it again.") from error
        return model

    def __repr__(self) -> str:
        ports, mirrors = self.matrix.shape
        verdict = "determined" if self.determined else f"NOT determined: {self.reason}"
        return (
            f"<TransferModel {ports} ports x {mirrors} mirrors, "
            f"residual {percent(self.residual)} of the mean power, {verdict}>"
        )


def _balance(matrix: Complexes) -> Floats:
    """Weights that undo unequal detector gains: they make the total least dependent on phase."""
    power = np.abs(matrix) ** 2
    norms = power.sum(axis=1)
    norms = np.maximum(norms, 1e-6 * norms.max() + 1e-300)
    swing = (np.abs(matrix @ matrix.conj().T) ** 2 - power @ power.T) / np.outer(norms, norms)
    weights = np.linalg.solve(swing + 1e-3 * np.eye(len(norms)), norms / norms.mean())
    return np.asarray(np.maximum(weights / np.abs(weights).mean(), 0.05) / norms)


def _swing(matrix: Complexes) -> float:
    """How far the columns are from orthogonal: 0 if lossless, about 1 for a random matrix."""
    gram = matrix.conj().T @ matrix
    crossed = np.sum(np.abs(gram) ** 2) - np.sum(np.abs(np.diag(gram)) ** 2)
    return float(crossed * len(gram) / np.trace(gram).real ** 2)


def _raise_shares(matrix: Complexes, phases: Floats, trust: float) -> Floats:
    """Climb from the brightest codewords towards the best shares, which loss moves a little."""
    gram = matrix.conj().T @ matrix
    level = np.trace(gram).real
    np.fill_diagonal(gram, 0)
    fields = np.exp(1j * phases)
    for _ in range(30):
        own = np.sum(matrix * fields, axis=1, keepdims=True)
        leak = fields @ gram.T
        total = level + np.sum(fields.conj() * leak, axis=1, keepdims=True).real
        pull = matrix.conj() * own - trust * np.abs(own) ** 2 / total * leak
        damping = np.abs(pull).mean(axis=1, keepdims=True)
        fields = np.exp(1j * np.angle(pull + damping * fields))
    return np.asarray(np.angle(fields))
