"""What a receiver made of the symbols that it was sent."""

from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import bdtrc, betaincinv, pdtrc

from gm_bluesky._util.arrays import Floats, shares_of
from gm_bluesky._util.wording import aligned, counted, numbered, percent, verdict
from gm_bluesky.model.circuit import Numbers
from gm_bluesky.optics import information as theory
from gm_bluesky.optics.receiver import dolinar_bits_per_photon, holevo_bits_per_photon

__all__ = ["PhotonEfficiency", "Reception"]

_TAIL = 0.025  # probability on each side of a 95 % confidence interval
_UNLIKELY = 1e-4  # the chance of a false diagnosis, over all cells of a table
_LEAK = 0.01  # power fraction by which a cell of the crosstalk may have drifted unremarked
_RESAMPLES, _MOST_RESAMPLED = 24, 64  # for the prediction's error; ports, as each costs ports²
_FEWEST_EACH = 10  # symbols for each port, below which the bias correction falls short
_FIGURES = ("symbol_error_rate", "symbol_error_interval", "erasure_rate", "erasure_interval")


@dataclass(frozen=True)
class PhotonEfficiency:
    """Bits per detected photon, background not included. Each error is one standard deviation."""

    photons: float  #: the mean in one symbol, over all ports
    background: float  #: the mean of the other counts in one reading, such as dark counts
    measured: float
    measured_error: float
    predicted: float | None  #: for the same decision rule, if the calibration has a crosstalk
    predicted_error: float | None
    dolinar: float  #: this and the next are for the same photons, spread over the inputs
    holevo: float


@dataclass(frozen=True, eq=False, repr=False)
class Reception:
    """The result of `receive_symbols`. Both rates are fractions of the symbols sent.

    Attributes
    ----------
    sent, decided : the port of each symbol, from 1. A decision of 0 is an erasure.
    ports : how many ports the receiver has.
    efficiency : the bits per photon beside their prediction and limits; None without counters.
    ok, reason : False, with the cause, if a port's symbols mostly arrive at another port.
    outages, repeated : how often the light was lost, and how many readings that made void.
    uid, note : its run, and what else is worth knowing.
    """

    sent: Numbers
    decided: Numbers
    ports: int
    efficiency: PhotonEfficiency | None = None
    ok: bool = True
    reason: str = ""
    outages: int = 0
    repeated: int = 0
    uid: str | None = None
    note: str = ""

    @cached_property
    def confusion(self) -> Numbers:
        """Counts, ports x (ports + 1), at ``[sent - 1, decided - 1]``: erasures are last."""
        table = np.zeros((self.ports, self.ports + 1), np.intp)
        np.add.at(table, (self.sent - 1, self.decided - 1), 1)
        return table

    @property
    def symbol_error_rate(self) -> float:
        """Wrong decisions. An erasure is not one."""
        return float(np.mean((self.decided != self.sent) & (self.decided > 0)))

    @property
    def erasure_rate(self) -> float:
        return float(np.mean(self.decided == 0))

    @property
    def symbol_error_interval(self) -> tuple[float, float]:
        """The 95 % confidence interval, by Clopper and Pearson."""
        return _interval(self.symbol_error_rate, len(self.sent))

    @property
    def erasure_interval(self) -> tuple[float, float]:
        return _interval(self.erasure_rate, len(self.sent))

    @property
    def bits_per_symbol(self) -> float:
        """The mutual information between the symbols and the decisions, less its bias."""
        return theory.corrected_information(self.confusion)

    @property
    def bits_per_symbol_error(self) -> float:
        """One standard deviation."""
        return theory.information_error(self.confusion, self.sent, self.decided)

    @property
    def bits_per_photon(self) -> float | None:
        return None if self.efficiency is None else self.efficiency.measured

    def to_dict(self) -> dict[str, Any]:
        """The figures as JSON-safe values, without `sent`, `decided` and `confusion`."""
        names = ["uid", "ok", "reason", "note", "ports", "outages", "repeated", *_FIGURES]
        names += ["bits_per_symbol", "bits_per_symbol_error", "bits_per_photon"]
        more = {
            "symbols": len(self.sent),
            "efficiency": self.efficiency and asdict(self.efficiency),
        }
        return {name: getattr(self, name) for name in names} | more

    def __repr__(self) -> str:
        title = f"Reception ({counted(len(self.sent), 'symbol')}): {verdict(self.ok, self.reason)}"
        return "\n".join(filter(None, [title, aligned(facts_of(self)), self.note]))


def _interval(rate: float, trials: int) -> tuple[float, float]:
    hits = round(rate * trials)
    low = betaincinv(hits, trials - hits + 1, _TAIL) if hits else 0
    return float(low), float(betaincinv(hits + 1, trials - hits, 1 - _TAIL) if rate < 1 else 1)


def facts_of(got: Reception) -> list[tuple[str, str]]:
    """The figures in words, for the terminal and the report."""

    def rate(value: float, interval: tuple[float, float]) -> str:
        low, high = (percent(end, 2) for end in interval)
        return f"{percent(value, 2)} ({low} to {high}, at 95 % confidence)"

    def bits(value: float | None, error: float | None = None) -> str:
        if value is None:
            return "needs a measured crosstalk"
        return (
            f"{value:.3g}"
            if value < 0.01
            else f"{value:.3f}" + (f" ± {error:.3f}" if error else "")
        )

    facts = [
        ("Symbol errors", rate(got.symbol_error_rate, got.symbol_error_interval)),
        ("Erasures", rate(got.erasure_rate, got.erasure_interval)),
        ("Bits per symbol", f"{got.bits_per_symbol:.3f} ± {got.bits_per_symbol_error:.3f}"),
    ]
    if light := got.efficiency:
        facts += [
            (
                "Photons per symbol",
                f"{light.photons:.3g} detected, and {light.background:.2g} of background",
            ),
            ("Bits per photon, measured", bits(light.measured, light.measured_error)),
            ("Bits per photon, predicted", bits(light.predicted, light.predicted_error)),
            ("Dolinar limit", bits(light.dolinar)),
            ("Holevo limit", bits(light.holevo)),
        ]
    return facts


@dataclass(frozen=True, eq=False)
class Counting:
    """What is known beforehand of a receiver with photon counters."""

    inputs: int  #: the modes that share a symbol's photons
    crosstalk: Floats | None  #: ports x ports: the power fractions with each port's symbol
    calibration_photons: float  #: from which each row of it was measured


def received(sent: Numbers, powers: Floats, seed: int, counting: Counting | None) -> Reception:
    """Decide each symbol from its row of ``powers``, and judge the whole."""
    rng = np.random.default_rng([seed, 1])  # The lots must not depend on the symbols drawn.
    got = Reception(sent, theory.decide(powers, rng), powers.shape[1])
    table, notes = got.confusion[:, :-1], []
    astray = bdtrc(table - 1, table + np.diag(table)[:, None], 0.5) < _UNLIKELY / table.size
    if astray.any():
        reason = (
            f"The symbols for {numbered('port', astray.any(axis=1))} arrive more often at another "
            "port. Calibrate again in bright light, and compare the detectors' backgrounds."
        )
        got = replace(got, ok=False, reason=reason)
    if len(sent) < _FEWEST_EACH * len(np.unique(sent)):
        notes.append(f"With under {_FEWEST_EACH} symbols a port, the bits may come out too high.")
    if counting is not None:
        efficiency, moved = _efficiency(got, powers, counting, rng)
        got = replace(got, efficiency=efficiency)
        notes += [
            "The crosstalk is not as it was calibrated, so the background is unknown, and every "
            "count is taken for a photon."
        ] * moved
    return replace(got, note=" ".join(notes))


def _efficiency(
    got: Reception, counts: Floats, known: Counting, rng: np.random.Generator
) -> tuple[PhotonEfficiency | None, bool]:
    """The figures per photon, and whether the light has left the calibrated crosstalk."""
    ports, index, sends = np.unique(got.sent - 1, return_inverse=True, return_counts=True)
    sums, frequencies = np.zeros((len(ports), got.ports)), sends / len(index)
    np.add.at(sums, index, counts)
    crosstalk = None if known.crosstalk is None else shares_of(known.crosstalk[ports].clip(0))
    weights, moved = np.ones_like(sums), False
    if crosstalk is not None:
        fitted = _photon_weights(crosstalk, sums, sends)
        means = _means(crosstalk, fitted, sums, sends)
        # Allow for three standard deviations of the calibration's own counts.
        doubt = 3 * np.sqrt(crosstalk * known.calibration_photons + 1) / known.calibration_photons
        most = sends[:, None] * (
            means + (doubt + _LEAK) * np.sum(fitted * sums).clip(0) / len(index)
        )
        chances = np.where(sums > most, pdtrc(sums - 1, most), 1)
        chances[np.arange(len(ports)), ports] = 1  # The ports' losses differ.
        moved = bool(chances.min() < _UNLIKELY / sums.size)
        weights = weights if moved else fitted
    each = np.sum(weights[index] * counts, axis=1)
    if (photons := float(each.mean())) <= 0:
        return None, moved
    measured = got.bits_per_symbol / photons
    error = theory.information_error(got.confusion, got.sent, got.decided, measured * each)

    def predict(crosstalk: Floats, sums: Floats) -> float:
        own = weights if moved else _photon_weights(crosstalk, sums, sends)
        table = theory.decision_probabilities(_means(crosstalk, own, sums, sends))
        light = np.sum(own * sums) / len(index)
        return float(theory.information(frequencies, table) / light) if light > 0 else 0.0

    predicted = spread = None
    if crosstalk is not None:
        predicted = predict(crosstalk, sums)
    if crosstalk is not None and got.ports <= _MOST_RESAMPLED:
        calibrations = (
            rng.poisson(known.calibration_photons * crosstalk) for _ in range(_RESAMPLES)
        )
        again = [
            predict(shares_of(c.astype(float)), rng.poisson(sums.clip(0)).astype(float))
            for c in calibrations
        ]
        spread = float(np.sqrt(np.mean((np.array(again) - predicted) ** 2)))
    background, mode = max(float(sums.sum()) / len(index) - photons, 0), photons / known.inputs
    limits = float(dolinar_bits_per_photon(mode)), float(holevo_bits_per_photon(mode))
    figures = measured, error / photons, predicted, spread
    return PhotonEfficiency(photons, background, *figures, *limits), moved


def _photon_weights(crosstalk: Floats, sums: Floats, sends: Numbers) -> Floats:
    """Symbols x ports: the weights with which a reading's counts estimate its symbol's photons.

    They are those of a least-squares fit of counts = photons x crosstalk + each port's background.
    They are all 1 if that leaves no background, or if only one symbol was sent.
    """
    contrast = crosstalk - sends @ crosstalk / sends.sum()
    norm = sends @ np.sum(contrast**2, axis=1) / sends.sum()
    if len(sends) < 2 or np.sum(contrast * sums) >= norm * sums.sum() or not norm:
        return np.ones_like(sums)
    return np.asarray(contrast / norm)


def _means(crosstalk: Floats, weights: Floats, sums: Floats, sends: Numbers) -> Floats:
    """Symbols x ports: the mean counts of that fit.

    A port's background comes from the other ports' symbols, as its own would add their shot noise.
    """
    light = max(np.sum(weights * sums), 0) / sends.sum() * crosstalk
    if np.all(weights == 1):
        return np.asarray(light)
    others = crosstalk < crosstalk.max(axis=1, keepdims=True)
    excess = np.sum(others * (sums - sends[:, None] * light), axis=0)
    background = excess / np.maximum(sends @ others, 1)
    return np.asarray(np.maximum(light + background, 0))
