"""A bench as fitted from intensities: its transfer matrix and its mirrors' response."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gm_bluesky._util.arrays import TURN, Complexes, Floats
from gm_bluesky._util.versions import check_version
from gm_bluesky._util.wording import percent
from gm_bluesky.errors import InputError
from gm_bluesky.model.butterfly import Butterfly
from gm_bluesky.model.readouts import READOUTS
from gm_bluesky.model.response import MirrorResponse
from gm_bluesky.optics.codewords import best_codewords

MODEL_FORMAT = 2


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
    prediction_error : rms error on readings that the fit did not use, over the mean power; None
        in a model that release 0.1.0 made.
    terms : which of hysteresis, crosstalk, curve, drift, laser and floor were fitted.
    readout : how the detectors read. The model's powers are linear, also where they read in dB.
    stages : the butterfly's couplers and phases, if the fit used its wiring.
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
    _: KW_ONLY
    prediction_error: float | None = None
    terms: tuple[str, ...] = ()
    readout: str = "power"
    stages: Butterfly | None = None

    @property
    def actuator(self) -> str:
        """The kind of phase shifter."""
        return self.response.actuator.name

    @property
    def volts_per_turn(self) -> Floats:
        """Per mirror; negative for one that moves against the others.

        For a heater it is the drive that gives one turn from zero.
        """
        gain = self.response.gain
        return self.response.actuator.turn_volts(TURN / np.where(np.abs(gain) > 1e-12, gain, 1e-12))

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
        return best_codewords(self.matrix, self.floor, self.uncertainty)

    def to_dict(self) -> dict[str, Any]:
        """A JSON-safe, versioned copy."""
        error = self.prediction_error
        return {
            "format": MODEL_FORMAT,
            **_stored(self.matrix, self.stages),
            "floor": self.floor.tolist(),
            "response": self.response.to_dict(),
            "hysteresis": float(self.hysteresis),
            "residual": float(self.residual),
            "uncertainty": float(self.uncertainty),
            "determined": bool(self.determined),
            "reason": self.reason,
            "prediction_error": None if error is None else float(error),
            "terms": list(self.terms),
            "readout": self.readout,
        }

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "TransferModel":
        check_version(data, "model", MODEL_FORMAT)
        try:
            stages = Butterfly.from_dict(data["stages"]) if data.get("stages") else None
            error = data.get("prediction_error")
            model = cls(
                stages.matrix() * _complex(data, "inputs")
                if stages and "inputs_real" in data
                else _complex(data, "matrix"),
                np.array(data["floor"], float),
                MirrorResponse.from_dict(data["response"]),
                float(data["hysteresis"]),
                float(data["residual"]),
                float(data["uncertainty"]),
                bool(data["determined"]),
                str(data["reason"]),
                prediction_error=None if error is None else float(error),
                terms=tuple(map(str, data.get("terms", ()))),
                readout=READOUTS[data.get("readout", "power")].name,
                stages=stages,
            )
            with np.errstate(all="ignore"):
                light = model.predict(model.response.unscaled(0))
            if not np.isfinite(light).all():
                raise ValueError("it holds values that are not numbers")
        except (KeyError, IndexError, TypeError, ValueError) as fault:
            raise InputError(f"The model is damaged ({fault!r}); export it again.") from fault
        return model

    def __repr__(self) -> str:
        ports, mirrors = self.matrix.shape
        verdict = "determined" if self.determined else f"NOT determined: {self.reason}"
        error = f"prediction error {percent(self.prediction_error)} and "
        return (
            f"<TransferModel {ports} ports x {mirrors} mirrors, "
            f"{error * (self.prediction_error is not None)}"
            f"residual {percent(self.residual)} of the mean power, {verdict}>"
        )


def settled(model: TransferModel, window: Floats | None) -> TransferModel:
    """The model of readings that are reached by the top and the bottom of ``window``."""
    if window is None or not len(model.response.radii):
        return model
    response, offsets = model.response.settled(window)
    return replace(shifted(model, offsets), response=response)


def shifted(model: TransferModel, offsets: Floats, power: float = 1.0) -> TransferModel:
    """The model with ``offsets`` added to its input phases, and its light scaled."""
    matrix = model.matrix * np.exp(1j * offsets) * np.sqrt(power)
    stages = model.stages and model.stages.shifted(offsets, power)
    return replace(model, matrix=matrix, floor=model.floor * power, stages=stages)


def _stored(matrix: Complexes, stages: Butterfly | None) -> dict[str, Any]:
    """The stages and a factor for each input, where those give the matrix; else the matrix."""
    name, values = "matrix", matrix
    if stages is not None:
        built = stages.matrix()
        power = np.sum(np.abs(built) ** 2, axis=0)
        inputs = np.sum(built.conj() * matrix, axis=0) / np.maximum(power, 1e-300)
        if np.abs(built * inputs - matrix).max() <= 1e-9 * np.abs(matrix).max():
            name, values = "inputs", inputs.round(12)
    return {
        f"{name}_real": values.real.tolist(),
        f"{name}_imag": values.imag.tolist(),
        "stages": None if stages is None else stages.to_dict(),
    }


def _complex(data: Mapping[str, Any], name: str) -> Complexes:
    real, imag = (np.array(data[f"{name}_{part}"], float) for part in ("real", "imag"))
    return np.asarray(real + 1j * imag)
