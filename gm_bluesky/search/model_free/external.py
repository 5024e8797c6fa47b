"""Let any gest-api generator, such as Xopt's, choose the readings for one port."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, Protocol

import numpy as np

from gm_bluesky._util.arrays import Floats, shares_of
from gm_bluesky._util.wording import percent
from gm_bluesky.errors import InputError
from gm_bluesky.search.model_free.paper import remeasure
from gm_bluesky.search.patterns import latin_hypercube
from gm_bluesky.search.protocol import Routine, SearchResult
from gm_bluesky.search.rig import Rig


class PointGenerator(Protocol):
    def suggest(self, num_points: int | None) -> Sequence[Mapping[str, Any]]: ...

    def ingest(self, results: list[dict[str, Any]]) -> None: ...


def optimise(
    rig: Rig,
    generator: PointGenerator,
    variables: Sequence[str],
    objective: str,
    sign: float,
    port: int,
    num: int,
) -> Routine[SearchResult]:
    """At most ``num`` readings for the generator; then its three best are measured again."""
    shares: list[float] = []
    batch_number = 0
    while len(shares) < num:
        yield None
        try:
            points = _suggest(generator)
        except (RuntimeError, ValueError, LookupError):
            if shares:
                raise
            # Xopt's Bayesian and sequential generators refuse to begin without data.
            points = _first_points(rig, variables)
        points = points[: num - len(shares)]
        if not points:
            break
        batch_number += 1
        results = []
        for point in points:
            volts = _volts(rig, point, variables)
            powers = yield from rig.read(volts, "search", port, 1, batch_number, photons=0)
            shares.append(float(shares_of(powers)[port - 1]))
            taken = dict(zip(variables, volts.tolist(), strict=True))
            results.append({**point, **taken, objective: sign * shares[-1]})
        yield None
        generator.ingest(results)
    if finalize := getattr(generator, "finalize", None):
        finalize()
    if not shares:
        raise InputError("The generator suggested no point. Check its settings.")
    finalists = [rig.volts[index] for index in np.argsort(shares)[::-1][:3]]
    measured = []
    for volts in finalists:
        powers = yield from remeasure(rig, volts, "finalists", port)
        measured.append(float(np.clip(shares_of(powers)[:, port - 1].mean(), 0, 1)))
    best = int(np.argmax(measured))
    reason = ""
    if measured[best] < 0.9:
        reason = (
            f"Port {port} has only {percent(measured[best])} of the light, which may be short of "
            "its best achievable fraction. Give the generator more readings."
        )
    return SearchResult(finalists[best], measured[best], not reason, reason)


def _suggest(generator: PointGenerator) -> Sequence[Mapping[str, Any]]:
    """One point at a time, or the generator's own batch if it refuses that."""
    try:
        return generator.suggest(1)
    except ValueError:
        with suppress(TypeError):  # it has no batch of its own, so the first error stands
            return generator.suggest(None)
        raise


def _first_points(rig: Rig, variables: Sequence[str]) -> list[dict[str, float]]:
    """One point more than there are mirrors, spread evenly for each, and the same every time."""
    fractions = latin_hypercube(
        np.random.default_rng(0), rig.shifters + 1, rig.shifters, centred=True
    )
    rows = (rig.low + fractions * rig.span).tolist()
    return [dict(zip(variables, row, strict=True)) for row in rows]


def _volts(rig: Rig, point: Mapping[str, Any], variables: Sequence[str]) -> Floats:
    try:
        volts = np.array([point[name] for name in variables], dtype=float).reshape(rig.shifters)
    except (KeyError, TypeError, ValueError):
        volts = np.array([np.nan])
    if not np.isfinite(volts).all():
        raise InputError(
            f"The generator suggested {dict(point)!r}; it must give one finite number for each of "
            f"{', '.join(variables)}."
        )
    return rig.bench.allowed(volts)
