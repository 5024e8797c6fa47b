"""What a phase sweep says about a phase shifter: its period, the fringes and its hysteresis."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gm_bluesky._util.arrays import TURN, Bools, Floats
from gm_bluesky._util.choices import chosen
from gm_bluesky.errors import InputError
from gm_bluesky.model.actuators import ACTUATORS, Actuator
from gm_bluesky.optics.fringe_solver import MAX_TURNS, MIN_TURNS, Solution, shapes, solve

__all__ = ["FringeFit", "fit_fringes", "pair_contrast"]

MIN_POINTS = 8
# All tuned.
_POOR_RESIDUAL = 0.35
_LOOSE_PERIOD, _FAINT = 0.3, 0.05  # a period's relative error, and a visibility


@dataclass(frozen=True, eq=False, repr=False)
class FringeFit:
    """The fringes of one sweep. Each `*_error` is one standard deviation.

    Port `d` reads ``mean[d] * (1 + visibility[d] * cos(θ + phase[d]))``, where θ is 0 at the
    sweep's first voltage and rises with the voltage.

    Attributes:
        volts_per_turn: The mean over the outward sweep. Always positive: powers cannot tell which
            way a phase shifter moves. For a heater it is the drive that gives 2π from zero.
        hysteresis: The loop's width at the middle of the sweep, as a fraction of the sweep, or
            None if the sweep did not come back that far.
        phase: In radians, from -π to π.
        visibility: Amplitude over mean, so it is only right once dark levels are subtracted.
            It is 0, with an error of 1, at a port without light.
        turns: The length of the outward sweep, in units of 2π.
        residual: What the fit leaves, as a fraction of the fringes (both root mean square).
        actuator: The kind of phase shifter that was swept.
    """

    volts_per_turn: float
    volts_per_turn_error: float
    hysteresis: float | None
    hysteresis_error: float | None
    phase: Floats
    phase_error: Floats
    visibility: Floats
    visibility_error: Floats
    mean: Floats
    amplitude: Floats
    turns: float
    residual: float
    _curves: tuple[tuple[Floats, Floats], ...] = field(kw_only=True)  # (effort, θ) out, and back
    actuator: str = field(default="piezo", kw_only=True)

    @property
    def warning(self) -> str:
        """Why the figures should be doubted, or nothing."""
        if self.residual <= _POOR_RESIDUAL:
            return ""
        return (
            f"The fit is poor: it leaves {100 * self.residual:.0f} % of the fringes. Look for "
            "noise, drift, saturation, too few points, or unequal phase shifters swept together."
        )

    def predict(self, volts: ArrayLike, *, back: bool = False) -> Floats:
        """Fitted powers (voltages x ports) on the way out, or on the way back.

        Beyond the sweep the fringes go on at the mean period.
        """
        if back and len(self._curves) == 1:
            raise InputError("This sweep did not come back; sweep with back=True to fit that way.")
        known, theta = self._curves[back]
        wanted = ACTUATORS[self.actuator].effort(np.asarray(volts, dtype=float))
        period = ACTUATORS[self.actuator].effort(np.array(self.volts_per_turn))
        beyond = wanted - np.clip(wanted, known[0], known[-1])
        angle = np.interp(wanted, known, theta) + TURN * beyond / period
        powers: Floats = self.mean + self.amplitude * np.cos(angle[..., None] + self.phase)
        return powers

    def phase_curves(self) -> list[tuple[Floats, Floats]]:
        """The volts and the fitted phase on the way out, and on the way back if there was one."""
        return [(ACTUATORS[self.actuator].volts(effort), phase) for effort, phase in self._curves]

    def to_dict(self) -> dict[str, Any]:
        """The figures as JSON-safe values."""
        public = {name: value for name, value in vars(self).items() if name[0] != "_"}
        return {"format": 1} | {name: np.asarray(value).tolist() for name, value in public.items()}

    def __repr__(self) -> str:
        hysteresis = "not measured (the sweep did not come back)"
        if self.hysteresis is not None and self.hysteresis_error is not None:
            hysteresis = f"{_plus_minus(100 * self.hysteresis, 100 * self.hysteresis_error)} %"
        lines = [
            f"V2π             {_plus_minus(self.volts_per_turn, self.volts_per_turn_error)}  (mean "
            f"over {self.turns:.1f} × 2π)",
            f"Hysteresis      {hysteresis}"
            * (ACTUATORS[self.actuator].memory or bool(self.hysteresis)),
            f"{'Port':>4}  {'Visibility (%)':>16}  {'Phase (rad)':>18}",
        ]
        for index in range(len(self.phase)):
            visibility = _plus_minus(
                100 * self.visibility[index], 100 * self.visibility_error[index]
            )
            phase = _plus_minus(self.phase[index], self.phase_error[index])
            lines.append(f"{index + 1:>4}  {visibility:>16}  {phase:>18}")
        return "\n".join(filter(None, [*lines, self.warning]))


def fit_fringes(volts: ArrayLike, powers: ArrayLike, *, actuator: str = "piezo") -> FringeFit:
    """Fit the fringes of a sweep of about π to 50 × 2π.

    Args:
        volts: The swept voltage at each reading, in the order taken: one way, or out and back.
            Take at least 8 points, and at least 4 per 2π.
        powers: Readings x ports, or one port's readings, in any units. Readings that are not
            finite are left out.
        actuator: "heater" if the phase follows the square of the voltage.

    Raises:
        InputError: The arrays are not a sweep, or they show no fringe.
    """
    kind = chosen("actuator", actuator, ACTUATORS)
    sweep = _Sweep.of(volts, powers, kind)
    solution = solve(sweep.position, sweep.back, sweep.powers)
    if solution is None:
        raise InputError(
            "The sweep shows no fringe. Check that the light is on, that the phase shifter moves "
            "and that its input and another are open. Take at least 4 points per 2π, and sweep at "
            f"most {MAX_TURNS} × 2π."
        )
    half = solution.terms[0]
    line = np.eye(len(solution.terms))[0]
    turns, relative = float(half / np.pi), solution.term_error(line) / half
    visibility, visibility_error = _visibilities(solution)
    # A slow, faint wave is also what drift makes while a dead mirror is swept.
    if (
        turns < MIN_TURNS
        or relative > _LOOSE_PERIOD
        or (turns < 2 and 0 < visibility.max() < _FAINT)
    ):
        raise InputError(
            "The sweep shows no fringe that can be told from drift. Sweep a wider range, of 2π or "
            "more, and check that the phase shifter moves."
        )

    _, cosine, sine = solution.ports
    squared = np.maximum(cosine**2 + sine**2, np.finfo(float).tiny)
    phase_error = solution.port_errors(np.stack([0 * sine, sine, -cosine]) / squared)
    phase_error[cosine**2 + sine**2 <= (1e-9 * solution.ports[0]) ** 2] = np.pi
    sign = np.sign(sweep.span)
    hysteresis, hysteresis_error = _hysteresis(sweep, solution)
    curves = []
    for way in (~sweep.back, sweep.back):
        if way.any():
            known, first = np.unique(sweep.volts[way], return_index=True)
            curves.append((known, sign * solution.theta[way][first]))
    period, longer = kind.volts(abs(sweep.span) / turns * np.array([1, 1 + relative])).tolist()
    return FringeFit(
        volts_per_turn=period,
        volts_per_turn_error=longer - period,
        hysteresis=hysteresis,
        hysteresis_error=hysteresis_error,
        phase=np.arctan2(-sign * sine, cosine),
        phase_error=np.minimum(phase_error, np.pi),
        visibility=visibility,
        visibility_error=visibility_error,
        mean=solution.ports[0] * sweep.unit,
        amplitude=np.hypot(cosine, sine) * sweep.unit,
        turns=turns,
        residual=float(np.sqrt((solution.residuals**2).mean() / (squared.mean() / 2))),
        _curves=tuple(curves),
        actuator=kind.name,
    )


def pair_contrast(volts: ArrayLike, powers: ArrayLike) -> tuple[float, float]:
    """The visibility of a sweep with two inputs open, and its standard error.

    It is taken over the ports that show the fringe, the bright ones counting most; ports that the
    pair does not reach, or that only one of them reaches, are left out. A sweep with no fringe
    gives 0, with the visibility that noise could hide as the error.
    """
    sweep = _Sweep.of(volts, powers)
    solution = solve(sweep.position, sweep.back, sweep.powers)
    if solution is None:
        light, noise = np.linalg.norm(sweep.powers.mean(0)), np.linalg.norm(sweep.powers.std(0))
        return 0.0, float(noise / light) if light > noise else 1.0
    mean, cosine, sine = solution.ports
    own = np.diag(solution.own)[:, None] * solution.noise**2
    amplitude, doubt = np.hypot(cosine, sine), np.sqrt(own[1] + own[2])
    # Where every port is faint, a cut on amplitude would keep the lucky ones, so it then keeps all.
    kept = amplitude >= amplitude.max() / 4 - 1.5 * np.median(doubt)
    # Noise adds its variance to every square; without this, faint fringes read too high.
    swing = (amplitude**2 - doubt**2)[kept].sum()
    light = (mean**2 - own[0])[kept].sum()
    if swing <= 0 or light <= 0:
        return 0.0, 1.0
    visibility = float(np.sqrt(swing / light))
    gradient = visibility * kept * np.stack([-mean / light, cosine / swing, sine / swing])
    return visibility, float(solution.port_errors(gradient, summed=True)[0])


@dataclass(frozen=True)
class _Sweep:
    """Checked readings, with positions from -1 (start) to 1 (far end) and powers near 1."""

    volts: Floats
    position: Floats
    back: Bools
    powers: Floats
    span: float
    unit: float

    @classmethod
    def of(
        cls, volts: ArrayLike, powers: ArrayLike, kind: Actuator = ACTUATORS["piezo"]
    ) -> "_Sweep":
        try:
            swept, read = np.asarray(volts, dtype=float), np.asarray(powers, dtype=float)
        except (TypeError, ValueError) as error:
            raise InputError(f"volts and powers must be arrays of numbers: {error}") from error
        if swept.ndim != 1 or read.ndim not in (1, 2) or len(read) != len(swept) or not read.size:
            raise InputError(
                "Give one voltage and one row of powers for each reading; "
                f"volts has the shape {swept.shape} and powers {read.shape}."
            )
        read = read.reshape(len(swept), -1)
        finite = np.isfinite(swept) & np.isfinite(read).all(axis=1)
        swept, read = kind.effort(swept[finite]), read[finite]
        steps = np.sign(np.diff(swept))
        moves = np.flatnonzero(steps)
        reversals = moves[1:][np.diff(steps[moves]) != 0]
        if len(reversals) > 1:
            raise InputError(
                "The voltages must go one way, or out and back once, in the order taken; these "
                f"reverse {len(reversals)} times."
            )
        far = reversals[0] if reversals.size else len(swept) - 1
        if (points := len(np.unique(swept[: far + 1]))) < MIN_POINTS:
            raise InputError(
                f"A fringe needs readings at {MIN_POINTS} or more voltages on the way out; "
                f"this sweep has {points}."
            )
        span, unit = float(swept[far] - swept[0]), float(abs(read).max()) or 1.0
        position = 2 * (swept - swept[0]) / span - 1
        return cls(swept, position, np.arange(len(swept)) > far, read / unit, span, unit)


def _visibilities(solution: Solution) -> tuple[Floats, Floats]:
    mean, cosine, sine = solution.ports
    lit = mean > 3 * solution.noise * np.sqrt(solution.own[0, 0])
    mean, angle = np.where(lit, mean, 1.0), np.arctan2(sine, cosine)
    visibility = np.hypot(cosine, sine) / mean
    error = solution.port_errors(np.stack([-visibility, np.cos(angle), np.sin(angle)]) / mean)
    return np.where(lit, visibility, 0.0), np.where(lit, error, 1.0)


def _hysteresis(sweep: _Sweep, solution: Solution) -> tuple[float | None, float | None]:
    if not sweep.back.any() or sweep.position[-1] > 0:
        return None, None
    out, back = shapes(np.zeros(2), np.array([False, True]))
    gradient = np.zeros(len(solution.terms))
    gradient[: len(out)] = (back - out) / (2 * solution.terms[0])
    width = float(gradient @ solution.terms)
    gradient[0] = -width / solution.terms[0]
    return width, solution.term_error(gradient)


def _plus_minus(value: float, error: float) -> str:
    """A value to two digits of its error, and to no more than five of its own."""
    scale = max(error, abs(value) * 1e-3, 1e-12)
    decimals = int(np.clip(1 - np.floor(np.log10(scale)), 0, 12))
    return f"{value:.{decimals}f} ± {error:.{decimals}f}"
