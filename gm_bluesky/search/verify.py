"""Measure codewords the way they will be applied, and judge their shares."""

from dataclasses import replace

import numpy as np

from gm_bluesky._util.arrays import Bools, Floats, shares_of
from gm_bluesky._util.wording import numbered, percent
from gm_bluesky.model.readouts import READOUTS
from gm_bluesky.optics.codebook import Codebook
from gm_bluesky.optics.model import TransferModel
from gm_bluesky.search.approach import Approach
from gm_bluesky.search.protocol import Routine
from gm_bluesky.search.rig import MOST_REPEATS, Rig

# All tuned.
_PHOTONS = 300  # counted in all ports for each codeword, which gives its share to about 1 %
_ALLOWED = 0.015  # the share that a codeword may fall short of its model's promise, noise aside
_ALLOWED_FALL = 0.03  # and of its earlier share, where it has no model
_MOST_NOISE = 0.05
_LEARNED, _CHECKED = 3.5, 2.0  # standard deviations of the noise, at first and in a later check


def drawn(rig: Rig, rng: np.random.Generator, count: int | None) -> Bools:
    """The ports whose codewords to measure: ``count`` at random, or all."""
    if count is None or count >= rig.ports:
        return np.ones(rig.ports, dtype=bool)
    return np.asarray(rng.permutation(rig.ports) < count)


def measure(rig: Rig, volts: Floats, ports: Bools | None = None) -> Routine[Floats]:
    """The powers with each codeword; NaN in the rows of those that are not among ``ports``."""
    powers, photons = np.full((len(volts), rig.ports), np.nan), _PHOTONS / rig.ports
    for port in range(len(volts)) if ports is None else np.flatnonzero(ports).tolist():
        powers[port] = yield from rig.read(
            volts[port], "verify", port + 1, approach=Approach.FROM_ANYWHERE, photons=photons
        )
    return powers


def assemble(
    rig: Rig,
    volts: Floats,
    powers: Floats,
    reason: str,
    turn: Floats | None,
    model: TransferModel | None = None,
) -> Codebook:
    """The codebook of ``volts``, from the result of `measure`. No reason means ok."""
    measured = ~np.isnan(powers[:, 0])
    power = float(np.median(powers[measured].sum(axis=1)))
    errors = None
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
        volts_per_turn=turn,
        model=model,
        power=power,
        actuator=rig.actuator.name,
        readout=rig.readout.name,
        approach=rig.route.name,
        window=rig.route.window,
        measured=measured,
        share_errors=errors,
    )


def _counting_error(shares: Floats, total: float) -> Floats:
    """The binomial error of shares as `measure` counts them, from ``total`` photons a reading.

    One photon is added to each side (Laplace's rule), so that a share of 1 has an error too.
    """
    photons = np.clip(_PHOTONS + total / 2, total, max(total, 1e-3) * MOST_REPEATS)
    shares = (np.clip(shares, 0, 1) * photons + 1) / (photons + 2)
    return np.asarray(np.sqrt(shares * (1 - shares) / photons))


def least_shares(model: TransferModel, volts: Floats, deviations: float) -> Floats:
    """The least that each codeword should measure, given its model's promise and the noise."""
    light = model.predict(volts)
    expected, total = np.minimum(np.diag(shares_of(light)), 1), light.sum(axis=1)
    mean = np.mean(np.sum(np.abs(model.matrix) ** 2, axis=1) + model.floor)
    counted = READOUTS[model.readout].counted
    even = np.sqrt(max(model.residual**2 - counted / mean, 0))
    noise = np.minimum(even * mean * np.sqrt(len(light)) / np.maximum(total, 1e-300), _MOST_NOISE)
    if counted:
        noise = _counting_error(expected - _ALLOWED, float(np.median(total))) + noise / 4
    return np.asarray(expected - _ALLOWED - deviations * noise)


def shortfall(model: TransferModel, volts: Floats, powers: Floats) -> Bools:
    """The ports whose measured share is clearly less than the model promises."""
    short = np.diag(shares_of(np.nan_to_num(powers))) < least_shares(model, volts, _LEARNED)
    return np.asarray(short & ~np.isnan(powers[:, 0]))


def check(rig: Rig, codebook: Codebook, threshold: float | None, ports: Bools) -> Routine[Codebook]:
    """The codebook with the shares of ``ports`` measured again; not ok if one is too low."""
    powers = yield from measure(rig, codebook.volts, ports)
    checked = assemble(rig, codebook.volts, powers, "", None, codebook.model)
    shares, errors = checked.shares, checked.share_errors
    if threshold is None and codebook.model is not None:
        least = least_shares(codebook.model, codebook.volts, _CHECKED)
    else:
        least = codebook.shares - _ALLOWED_FALL if threshold is None else threshold + 0 * shares
        least -= 0 if errors is None else _CHECKED * errors
    reason = codebook.reason if not codebook.ok else ""
    if (fallen := ports & (shares < least)).any():
        worst = int(np.argmin(np.where(ports, shares - least, np.inf)))
        reason = (
            f"The share has fallen at {numbered('port', fallen)}: "
            f"{percent(shares[worst])} at port {worst + 1}, where {percent(least[worst])} is the "
            "least. Recalibrate."
        )
    kept = ("method", "volts_per_turn", "wiring", "note")
    told = {name: getattr(codebook, name) for name in kept}
    return replace(checked, ok=codebook.ok and not reason, reason=reason, **told)
