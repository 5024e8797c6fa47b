"""Random test patterns."""

import numpy as np

from gm_bluesky._util.arrays import Floats
from gm_bluesky.model.bench import BenchDescription


def latin_hypercube(
    rng: np.random.Generator, count: int, shifters: int, centred: bool = False
) -> Floats:
    """Fractions from 0 to 1 that are spread evenly for each shifter (McKay et al., 1979)."""
    strata = rng.permuted(np.tile(np.arange(count)[:, None], shifters), axis=0)
    return np.asarray((strata + (0.5 if centred else rng.random(strata.shape))) / count)


def random_patterns(
    bench: BenchDescription, rng: np.random.Generator, span: Floats, count: int
) -> Floats:
    """Volts (patterns x shifters) that give random phases between the two rows of ``span``.

    Where the power cap would be exceeded, some heaters stay cold, so that the rest still span 2π.
    """
    (low, high), cold, cap = bench.actuator.effort(span), bench.limits[0], bench.power_cap
    patterns = bench.actuator.volts(low + latin_hypercube(rng, count, len(low)) * (high - low))
    if cap is not None:
        for volts in patterns:
            order = rng.permutation(len(low))
            used = np.cumsum((cap.weights * (volts**2 - cold**2))[order])
            left = order[1:][used[:-1] > cap.watts - cap.power(cold)]
            volts[left] = cold[left]
    return patterns
