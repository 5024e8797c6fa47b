"""Measure codewords the way they will be applied, and name the cause when they fail."""

from dataclasses import replace

import numpy as np

from gm_bluesky.optics.codebook import Codebook
from gm_bluesky.optics.model import TransferModel
from gm_bluesky.optics.types import Bools, Floats, shares_of
from gm_bluesky.search.protocol import Approach, Rig, Routine
from gm_bluesky.wording import numbered, percent


def measure(rig: Rig, volts: Floats, ports: Bools | None = None) -> Routine[Floats]:
    """The powers with each codeword, or with those of ``ports`` alone."""
    rows = []
    for port in range(len(volts)) if ports is None else np.flatnonzero(ports).tolist():
        rows.append(
            (yield from rig.read(volts[port], "verify", port + 1, approach=Approach.FROM_ANYWHERE))
        )
    return np.array(rows).reshape(-1, rig.ports)


def assemble(
    rig: Rig,
    volts: Floats,
    powers: Floats,
    reason: str,
    turn: Floats | None,
    model: TransferModel | None = None,
) -> Codebook:
    """The codebook of ``volts``, at which ``powers`` were measured. No reason means ok."""
    crosstalk = np.clip(shares_of(powers), 0, 1)
    return Codebook(
        volts,
        np.diag(crosstalk),
        not reason,
        reason,
        crosstalk=crosstalk,
        limits=np.array([rig.low, rig.high]),
        volts_per_turn=turn,
        model=model,
        power=float(np.median(powers.sum(axis=1))),
    )


def allowance(model: TransferModel, volts: Floats) -> tuple[Floats, Floats]:
    """The share that a model expects of each codeword, and the noise of measuring it once."""
    light = model.predict(volts)
    mean = np.mean(np.sum(np.abs(model.matrix) ** 2, axis=1) + model.floor)
    noise = model.residual * mean * np.sqrt(len(light)) / np.maximum(light.sum(axis=1), 1e-300)
    return np.diag(shares_of(light)), np.minimum(noise, 0.05)


def shortfall(model: TransferModel, volts: Floats, powers: Floats) -> Bools:
    """The ports whose measured share is clearly less than the model promises."""
    expected, noise = allowance(model, volts)
    return np.asarray(np.diag(shares_of(powers)) < np.minimum(expected, 1) - 0.015 - 3.5 * noise)


def check(rig: Rig, codebook: Codebook, threshold: float | None) -> Routine[Codebook]:
    """The codebook with its shares measured again; not ok if one is below ``threshold``."""
    powers = yield from measure(rig, codebook.volts)
    shares = np.diag(shares_of(powers))
    least = codebook.shares - 0.03 if threshold is None else np.full(len(shares), threshold)
    if threshold is None and codebook.model is not None:
        expected, noise = allowance(codebook.model, codebook.volts)
        least = np.minimum(expected, 1) - 0.015 - 2 * noise
    reason = codebook.reason if not codebook.ok else ""
    if (shares < least).any():
        worst = int(np.argmin(shares - least))
        reason = (
            f"The share has fallen at {numbered('port', shares < least)}: "
            f"{percent(shares[worst])} at port {worst + 1}, where {percent(least[worst])} is the "
            "least. Recalibrate."
        )
    checked = assemble(rig, codebook.volts, powers, reason, codebook.volts_per_turn, codebook.model)
    return replace(checked, method=codebook.method, ok=codebook.ok and not reason)
