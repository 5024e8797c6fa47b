"""Measure codewords the way they will be applied, and judge their power fractions."""

from dataclasses import replace

import numpy as np

from gm_bluesky._util.arrays import Bools, Floats, shares_of
from gm_bluesky._util.wording import numbered, percent
from gm_bluesky.estimation.criteria import CRITERIA
from gm_bluesky.model.circuit import Numbers
from gm_bluesky.model.likelihood import Noise
from gm_bluesky.model.readouts import READOUTS
from gm_bluesky.optics.codebook import Codebook
from gm_bluesky.optics.model import TransferModel
from gm_bluesky.search.approach import Approach
from gm_bluesky.search.protocol import Routine
from gm_bluesky.search.rig import MOST_REPEATS, Rig

_PHOTONS = 300  # counted in all ports for each codeword, which gives its fraction to about 1 %
_REPEATS = 2  # further readings of a codeword that falls short; the median of all decides


def drawn(rig: Rig, rng: np.random.Generator, count: int | None) -> Bools:
    """The ports whose codewords to measure: ``count`` at random, or all."""
    if count is None or count >= rig.ports:
        return np.ones(rig.ports, dtype=bool)
    return np.asarray(rng.permutation(rig.ports) < count)


def measure(
    rig: Rig, volts: Floats, ports: Bools | None = None, words: Numbers | None = None
) -> Routine[Floats]:
    """The powers with each codeword; NaN in the rows of those that are not among ``ports``.

    A circuit has the same volts for all ports, and each port has its one of ``words``.
    """
    words = np.zeros(len(volts), int) if words is None else words
    powers = np.full((len(volts), rig.ports), np.nan)
    rows = range(len(volts)) if ports is None else np.flatnonzero(ports).tolist()
    steps = [
        rig.step(volts[row], "verify", row + 1, approach=Approach.FROM_ANYWHERE, word=words[row])
        for row in rows
    ]
    powers[rows] = yield from rig.measure(steps, _PHOTONS / rig.ports)
    return powers


def measure_against(
    rig: Rig, volts: Floats, ports: Bools, least: Floats, words: Numbers | None = None
) -> Routine[tuple[Floats, Bools]]:
    """`measure`, and the ports whose signal is below ``least``.

    That signal is a port's power fraction, or its power if it is the only one. Ports that fall
    short are measured again, the worst first, until one has done so more often than not.
    """
    powers = yield from measure(rig, volts, ports, words)
    for row in np.argsort(np.where(ports, _own_signals(powers) - least, np.inf)):
        if not _own_signals(powers)[row] < least[row] or not ports[row]:
            break
        tries = [powers]
        for _ in range(_REPEATS):
            tries.append((yield from measure(rig, volts, np.arange(len(volts)) == row, words)))
        powers[row] = sorted(tries, key=lambda each: _own_signals(each)[row])[len(tries) // 2][row]
        if _own_signals(powers)[row] < least[row]:
            break
    return powers, ports & (_own_signals(powers) < least)


def _own_signals(powers: Floats) -> Floats:
    return np.diag(shares_of(np.nan_to_num(powers)) if len(powers) > 1 else powers)


def noted(codebook: Codebook, sentence: str) -> Codebook:
    return replace(codebook, note=f"{codebook.note} {sentence}".strip())


def assemble(
    rig: Rig,
    volts: Floats,
    powers: Floats,
    reason: str,
    v2pi: Floats | None,
    model: TransferModel | None = None,
) -> Codebook:
    """The codebook of ``volts``, from the result of `measure`. No reason means ok."""
    measured = ~np.isnan(powers[:, 0])
    power = float(np.median(powers[measured].sum(axis=1)))
    errors, seen = None, "; ".join(model.notes if model else ())
    if model is not None and not measured.all():
        powers = np.where(measured[:, None], powers, model.predict(volts))
    crosstalk = np.clip(shares_of(np.nan_to_num(powers)), 0, 1)
    if rig.readout.counted:
        errors = _counting_error(np.diag(crosstalk), power)
    return Codebook(
        volts,
        np.diag(crosstalk),
        not reason,
        reason,
        crosstalk=crosstalk,
        limits=rig.limits if rig.route.wipe is None else rig.route.wipe,
        volts_per_turn=v2pi,
        model=model,
        power=power,
        actuator=rig.actuator.name,
        readout=rig.readout.name,
        approach=rig.route.name,
        window=rig.route.window,
        measured=measured,
        share_errors=errors,
        note=seen and f"Also seen: {seen}.",
    )


def _counting_error(shares: Floats, total: float) -> Floats:
    """The binomial error of shares as `measure` counts them, from ``total`` photons a reading.

    One photon is added to each side (Laplace's rule), so that a share of 1 has an error too.
    """
    photons = np.clip(_PHOTONS + total / 2, total, max(total, 1e-3) * MOST_REPEATS)
    shares = (np.clip(shares, 0, 1) * photons + 1) / (photons + 2)
    return np.asarray(np.sqrt(shares * (1 - shares) / photons))


def least_signals(model: TransferModel, volts: Floats, noise: Noise | None = None) -> Floats:
    """The least that each codeword should measure, given its model's promise and the noise.

    Without ``noise``, the model's residual is taken to be the same in the dark and in the light.
    """
    light, counted = model.predict(volts), READOUTS[model.readout].counted
    mean = np.mean(np.sum(np.abs(model.matrix) ** 2, axis=1) + model.floor)
    noise = noise or Noise(max(model.residual**2 - counted / mean, 0), 0)
    if len(light) > 1:
        return least_fractions(light / mean, noise, model.uncertainty, mean * counted)
    own = light[0] / mean
    deviation = np.sqrt(noise.dark + (noise.bright + counted / _PHOTONS * own) * own)
    least = (1 - CRITERIA.power_shortfall) * own - CRITERIA.shortfall_deviations * deviation
    return np.asarray(mean * least)


def least_fractions(light: Floats, noise: Noise, uncertainty: float, photons: float) -> Floats:
    """Likewise, from the ``light`` (ports x ports, over the mean power) that a model predicts.

    ``photons`` are those of a mean reading at one port, or 0 if they are not counted.
    """
    own, total = np.diag(light), np.maximum(light.sum(axis=1), 1e-300)
    promised = np.minimum(own / total, 1) - CRITERIA.shortfall - min(uncertainty, 0.01)
    # A fraction near 1 is as noisy as the light at the other ports.
    stray = np.maximum(total - own, 0)
    deviation = np.sqrt((len(light) - 1) * noise.dark + noise.bright * stray) / total
    deviation = np.hypot(deviation, 1.5 * noise.jitter**2)  # Jitter loses its square, on average.
    if photons:
        error = _counting_error(promised, float(np.median(total) * photons))
        deviation = np.hypot(deviation, error)
    return np.asarray(promised - CRITERIA.shortfall_deviations * deviation)


def check(rig: Rig, codebook: Codebook, threshold: float | None, ports: Bools) -> Routine[Codebook]:
    """The codebook with the fractions of ``ports`` measured again; not ok if one is too low."""
    if threshold is None and codebook.model is not None:
        least = least_signals(codebook.model, codebook.volts)
    elif threshold is None and rig.ports == 1:
        least = np.full(1, (1 - CRITERIA.power_shortfall) * (codebook.power or 0))
    else:
        least = (
            codebook.shares - CRITERIA.fall if threshold is None else np.full(rig.ports, threshold)
        )
        if rig.readout.counted:
            error = _counting_error(least, codebook.power or _PHOTONS)
            least = least - CRITERIA.shortfall_deviations * error
    powers, fallen = yield from measure_against(rig, codebook.volts, ports, least)
    reason = codebook.reason if not codebook.ok else ""
    if fallen.any() and rig.ports == 1:
        reason = f"The power has fallen to {powers[0, 0]:.4g}, below {least[0]:.4g}. Recalibrate."
    elif fallen.any():
        shares = _own_signals(powers)
        worst = int(np.argmin(np.where(fallen, shares - least, np.inf)))
        reason = (
            f"The power fraction has fallen at {numbered('port', fallen)}: "
            f"{percent(shares[worst])} at port {worst + 1}, where {percent(least[worst])} is the "
            "least allowed. Recalibrate."
        )
    checked = assemble(rig, codebook.volts, powers, "", None, codebook.model)
    kept = ("method", "volts_per_turn", "wiring", "note")
    told = {name: getattr(codebook, name) for name in kept}
    return replace(checked, ok=codebook.ok and not reason, reason=reason, **told)
