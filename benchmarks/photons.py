"""The photons that a calibration spends on the starved bench, beside the Cramér–Rao bound.

The loss is the mean over the ports of one minus the true share over its ceiling. The bound is the
fewest photons with which any unbiased fit could expect that loss from random probes, if it were
told the mirrors' response, the dark counts and that the device is lossless. Ours is told none of
that. The last column adds the photons of the light check and of the verification.
"""

import argparse
from collections.abc import Sequence

import numpy as np

from benchmarks.targets import FIRST_SEED
from gm_bluesky._util.arrays import TURN
from gm_bluesky.search import build
from gm_bluesky.sim import SimBench, starved
from harness.drive import drive, settings, table, true_shares

_SAMPLED = 100  # random probes a port, over which the information is averaged


def loss_of_one_photon(bench: SimBench) -> float:
    """The bound on the loss, times the photons counted."""
    matrix, size = bench.truth.matrix(), bench.ports
    floor = bench.truth.floor() + bench.settings.dark_counts * np.mean(np.abs(matrix) ** 2) * size
    # A lossless device can change only by a Hermitian generator.
    units = np.eye(size * size).reshape(-1, size, size)
    changes = 1j * matrix @ ((1 + 1j) * units + (1 - 1j) * units.transpose(0, 2, 1))
    inputs = np.exp(1j * np.random.default_rng(0).uniform(0, TURN, (size, _SAMPLED * size)))
    fields = matrix @ inputs
    light = np.abs(fields) ** 2 + floor[:, None]
    slopes = (2 * (fields.conj() * (changes @ inputs)).real / np.sqrt(light)).reshape(size**2, -1)
    information = slopes @ slopes.T / light.sum()
    # A codeword loses the variance of its phase errors over the inputs.
    errors = (changes / matrix).imag
    errors = (errors - errors.mean(axis=2, keepdims=True)).reshape(size**2, -1)
    return float(np.trace(errors.T @ np.linalg.pinv(information, 1e-4) @ errors) / size**2)


def trial(ports: int, photons: float, seed: int) -> tuple[float, float, float, float]:
    """The loss, its bound for one photon, and the photons of the probes and of everything."""
    bench, probing = SimBench(starved(ports, seed, photons=photons)), 0.0
    options = settings(bench, seed, method="fit", volts_per_turn=[bench.volts_per_turn] * ports)

    def counted():
        nonlocal probing
        routine, answer = build.learning(options, None), None
        try:
            while True:
                batch = routine.send(answer)
                answer = yield batch
                probing += answer.powers.sum() if batch and batch[0].stage != "verify" else 0
        except StopIteration as stop:
            return stop.value

    shares = true_shares(bench, drive(bench, counted())) / bench.truth.ceilings()
    return 1 - shares.mean(), loss_of_one_photon(bench), probing, bench.photons


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two seeds, at 4 ports")
    quick, rows = parser.parse_args(argv).quick, []
    for ports, seeds in [(4, 2)] if quick else [(4, 20), (16, 4)]:
        for photons in (10, 2):
            found = [trial(ports, photons, FIRST_SEED + seed) for seed in range(seeds)]
            loss, bound, probing, spent = np.mean(found, axis=0)
            fewest = bound / loss
            figures = (f"{probing:,.0f}", f"{fewest:,.0f}", f"{probing / fewest:.1f}")
            rows.append([ports, photons, seeds, f"{100 * loss:.2f} %", *figures, f"{spent:,.0f}"])
    header = ["N", "photons a port", "seeds", "mean loss", "photons in probes", "bound", "ratio"]
    print(table([*header, "all photons"], rows))


if __name__ == "__main__":
    main()
