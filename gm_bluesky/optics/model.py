"""A bench as fitted from intensities: its transfer matrix and its mirrors' response."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gm_bluesky._util.arrays import Complexes, Floats, wrap
from gm_bluesky._util.versions import check_version
from gm_bluesky._util.wording import percent
from gm_bluesky.errors import InputError
from gm_bluesky.model.butterfly import Butterfly
from gm_bluesky.model.networks.dense import DenseNetwork
from gm_bluesky.model.readouts import READOUTS
from gm_bluesky.model.response import MirrorResponse
from gm_bluesky.model.stage import Conditions, Values, chain
from gm_bluesky.model.terms import DETECTOR_TERMS, TERMS, among, rescaled
from gm_bluesky.optics.codewords import best_codewords

MODEL_FORMAT = 3


@dataclass(frozen=True, eq=False, repr=False)
class TransferModel:
    """``powers = |matrix @ exp(i phases(volts))|² + floor``, in the units that were fitted.

    Intensities leave some phases open, and one convention settles them, here and in
    `Codebook.phases`. A shifter's phase is zero in the middle of its limits, and a heater's at zero
    drive. The matrix's first column is real and positive. Most shifters' phases rise with their
    drive. Models of releases before 0.3.0 keep the arbitrary phases that they were stored with.

    Attributes
    ----------
    matrix : ports x phase shifters, complex.
    floor : each port's background: the light that does not interfere plus the detector's dark
        offset.
    response : the phase shifters' phase against volts.
    hysteresis : loop width over the range that was driven, as a fraction of that range.
    residual : rms misfit over the mean power, corrected for the number of fitted parameters.
    uncertainty : the power fraction that the worst port's codeword is expected to lose to fit
        errors.
    determined, reason : whether the data fix the matrix, and if not, why.
    residuals : readings x ports, measured minus fitted; not kept in files.
    prediction_error : rms error on readings that the fit did not use, over the mean power; None
        in a model that release 0.1.0 made.
    terms : the names of the terms that were fitted, such as hysteresis, crosstalk and saturation.
    readout : how the detectors read. The model's powers are linear, also where they read in dB.
    stages : the butterfly's couplers and phases, if the fit used its port mapping.
    matrix_error : ports x phase shifters: the rms error of each complex entry of the matrix. None
        in a model of a release before 0.3.0.
    detector_terms : by name, the parameters of the detector terms other than the background.
    notes : what the fit saw and survived, such as outliers or a detector that compresses.
    reference : per port, the field from an input that has no phase shifter, which is added to
        ``matrix @ exp(i phases)``. None if there is no such arm.
    offset : per port, a large constant that the detector adds to the powers. None if `floor`
        holds all of it.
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
    matrix_error: Floats | None = None
    detector_terms: Values = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    reference: Complexes | None = None
    offset: Floats | None = None

    @property
    def actuator(self) -> str:
        """The kind of phase shifter."""
        return self.response.actuator.name

    @property
    def volts_per_turn(self) -> Floats:
        """V2π of each phase shifter; negative for one that moves against the others.

        For a heater it is the drive that gives 2π from zero.
        """
        return self.response.v2pi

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
        rows, values = np.reshape(phases, (-1, self.matrix.shape[1])), detector_values(self)
        rows = np.pad(rows, [(0, 0), (0, int(self.reference is not None))])
        light = DenseNetwork().forward({"matrix": all_inputs(self).T}, rows)[0]
        powers = chain(among(DETECTOR_TERMS, values), values, light, Conditions(rows))[0]
        powers = powers if self.offset is None else powers + self.offset
        return powers.reshape(*np.shape(phases)[:-1], -1)

    def codewords(self) -> Floats:
        """Input phases (ports x shifters) that give each port its best power fraction."""
        phases = best_codewords(all_inputs(self), self.floor, self.uncertainty)
        return phases if self.reference is None else wrap(phases[:, :-1] - phases[:, -1:])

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
            "matrix_error": None if self.matrix_error is None else _factors(self.matrix_error),
            "detector_terms": {name: each.tolist() for name, each in self.detector_terms.items()},
            "notes": list(self.notes),
            **({} if self.reference is None else _parts({"reference": self.reference})),
            **({} if self.offset is None else {"offset": self.offset.tolist()}),
        }

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "TransferModel":
        check_version(data, "model", MODEL_FORMAT)
        try:
            stages = Butterfly.from_dict(data["stages"]) if data.get("stages") else None
            error = data.get("prediction_error")
            detectors, factors = data.get("detector_terms", {}), data.get("matrix_error")
            model = cls(
                _restored(data, stages),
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
                matrix_error=np.outer(factors["ports"], factors["inputs"]) if factors else None,
                detector_terms={TERMS[k].name: np.array(v, float) for k, v in detectors.items()},
                notes=tuple(map(str, data.get("notes", ()))),
                reference=_complex(data, "reference") if "reference_real" in data else None,
                offset=np.array(data["offset"], float) if "offset" in data else None,
            )
            with np.errstate(all="ignore"):
                light = model.predict(model.response.scale.unscaled(0))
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
            f"<TransferModel {ports} ports x {mirrors} phase shifters, "
            f"{error * (self.prediction_error is not None)}residual {percent(self.residual)} of "
            f"the mean power, {'; '.join([verdict, *self.notes])}>"
        )


def all_inputs(model: TransferModel) -> Complexes:
    """The matrix, with the reference arm as a last column if there is one."""
    if model.reference is None:
        return model.matrix
    return np.column_stack([model.matrix, model.reference])


def detector_values(model: TransferModel) -> Values:
    return {"floor": model.floor[None], **model.detector_terms}


def in_convention(
    model: TransferModel, origin: Floats, window: Floats | None = None
) -> TransferModel:
    """The model with phases that are zero at the volts ``origin``.

    With a ``window`` it holds for settings that are reached by the top and the bottom of that.
    """
    response, lead = model.response, 0 * origin
    if window is not None and "hysteresis" in response.values:
        response, lead = response.settled(window)
    response, more = response.counted_from(origin)
    return replace(shifted(model, lead + more), response=response)


def shifted(model: TransferModel, offsets: Floats, power: float = 1.0) -> TransferModel:
    """The model with ``offsets`` added to its input phases, and its light scaled."""
    error, shifters = model.matrix_error, model.matrix.shape[1]
    fields = all_inputs(model) * complex(np.sqrt(power))
    fields[:, :shifters] *= np.exp(1j * offsets)
    fields = first_input_real(fields)
    return replace(
        model,
        matrix=fields[:, :shifters],
        reference=None if model.reference is None else fields[:, -1],
        floor=model.floor * power,
        stages=model.stages and model.stages.shifted(offsets, power),
        matrix_error=None if error is None else error * np.sqrt(power),
        detector_terms=rescaled(model.detector_terms, power),
    )


def first_input_real(matrix: Complexes) -> Complexes:
    """No detector sees the phase of its own port, so that is counted from the first input."""
    return np.asarray(matrix * np.exp(-1j * np.angle(matrix[:, :1])))


def _factors(errors: Floats) -> dict[str, list[float]]:
    """The errors are a factor for each port times one for each input. Four digits are ample."""
    row = errors[errors[:, 0].argmax()]
    parts = {"ports": errors[:, 0], "inputs": row / max(row[0], 1e-300)}
    return {name: [float(f"{each:.4g}") for each in part] for name, part in parts.items()}


def _stored(matrix: Complexes, stages: Butterfly | None) -> dict[str, Any]:
    """The stages and a factor for each input and port, where those give the matrix; else it."""
    parts = {"matrix": matrix}
    if stages is not None:
        built = stages.matrix()
        outputs = np.exp(1j * np.angle(matrix[:, 0] * built[:, 0].conj()))
        built = built * outputs[:, None]
        power = np.sum(np.abs(built) ** 2, axis=0)
        inputs = np.sum(built.conj() * matrix, axis=0) / np.maximum(power, 1e-300)
        if np.abs(built * inputs - matrix).max() <= 1e-9 * np.abs(matrix).max():
            parts = {"inputs": inputs.round(12), "outputs": outputs.round(12)}
    return {**_parts(parts), "stages": None if stages is None else stages.to_dict()}


def _parts(arrays: dict[str, Complexes]) -> dict[str, Any]:
    real = {f"{name}_real": each.real.tolist() for name, each in arrays.items()}
    return real | {f"{name}_imag": each.imag.tolist() for name, each in arrays.items()}


def _restored(data: Mapping[str, Any], stages: Butterfly | None) -> Complexes:
    if stages is None or "inputs_real" not in data:
        return _complex(data, "matrix")
    outputs = _complex(data, "outputs")[:, None] if "outputs_real" in data else 1
    return np.asarray(outputs * stages.matrix() * _complex(data, "inputs"))


def _complex(data: Mapping[str, Any], name: str) -> Complexes:
    real, imag = (np.array(data[f"{name}_{part}"], float) for part in ("real", "imag"))
    return np.asarray(real + 1j * imag)
