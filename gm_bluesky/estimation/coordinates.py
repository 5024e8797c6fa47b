"""The model's parameters as one vector x, scaled so that the optimiser converges quickly.

    values = prior mean + T x

T is chosen so that the cost's curvature in x is near the identity, and the priors are independent:
their cost is ½ Σ precision · x². The curvature is Gauss and Newton's, JᵀJ. It is estimated from a
few pullbacks of random noise (Hutchinson, 1989), averaged over the channels of each row. So a term
need not state its own.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from gm_bluesky._util.arrays import Floats
from gm_bluesky.model.stage import Array, Prior, Values


class Coordinates:
    """``samples`` are gradients of the cost, each with pure noise for the residuals."""

    def __init__(
        self, priors: Mapping[str, Prior], values: Values, samples: Sequence[Values]
    ) -> None:
        groups = defaultdict(list)
        for name, prior in priors.items():
            groups[prior.group or name].append(name)
        self._groups = [
            _Group({name: priors[name] for name in names}, values, samples)
            for names in groups.values()
        ]
        self.start = np.concatenate([group.start for group in self._groups])
        self.precision = np.concatenate([group.precision for group in self._groups])
        ends = np.cumsum([len(group.start) for group in self._groups])
        self._places = [slice(*pair) for pair in zip([0, *ends], ends, strict=False)]

    def values(self, x: Floats) -> dict[str, Array]:
        found: dict[str, Array] = {}
        for group, place in zip(self._groups, self._places, strict=True):
            found |= group.values(x[place])
        return found

    def gradient(self, by_values: Values) -> Floats:
        """A gradient in the values, as one in x."""
        return np.concatenate([group.gradient(by_values) for group in self._groups])


class _Group:
    """Arrays with the same channels, stacked. A last column holds what the channels share."""

    def __init__(
        self, priors: Mapping[str, Prior], values: Values, samples: Sequence[Values]
    ) -> None:
        ends = np.cumsum([len(prior.mean) for prior in priors.values()])
        self._rows = dict(zip(priors, map(slice, [0, *ends], ends), strict=False))
        self._mean = np.vstack([prior.mean for prior in priors.values()])
        width, shared = (
            np.vstack([np.broadcast_to(getattr(p, part), p.mean.shape) for p in priors.values()])
            for part in ("width", "shared")
        )
        away = self._stacked(values) - self._mean
        noise = np.hstack([self._stacked(sample) for sample in samples])
        count = noise.shape[1] * (1 + np.iscomplexobj(noise))  # of real numbers in a row
        first, channels = next(iter(priors.values())), away.shape[1]
        self._shared, self._mixes = None, bool(first.group)
        if not self._mixes:
            free, width = np.isinf(width), np.where(np.isinf(width), 1, width)
            curvature = np.sum(np.abs(noise) ** 2, axis=1, keepdims=True) / count
            precision = 1 / (1 + curvature * width**2)
            self._own = width * np.sqrt(precision)
            start, precision = away / np.where(width > 0, self._own, np.inf), precision * ~free
        else:
            curvature = noise @ noise.conj().T / count
            if first.gram is not None:
                curvature = first.gram * (np.trace(curvature) / np.trace(first.gram)).real
            self._own, inverse, precision = _whitening(curvature, width[:, :1])
            start, precision = inverse @ away, np.tile(precision, channels)
            if shared.any():
                together = np.hypot(shared, width / np.sqrt(channels))[:, :1]
                self._shared, inverse, stiffness = _whitening(channels * curvature, together)
                start = np.hstack([_centred(start), inverse @ away.mean(axis=1, keepdims=True)])
                precision = np.hstack([precision, stiffness])
        self._shape, self._type = start.shape, start.dtype
        self.start = start.ravel().view(float)
        self.precision = np.repeat(precision.ravel(), 1 + np.iscomplexobj(start))

    def values(self, x: Floats) -> dict[str, Array]:
        table = x.view(self._type).reshape(self._shape)
        if self._shared is not None:
            away = self._own @ _centred(table[:, :-1]) + self._shared @ table[:, -1:]
        else:
            away = self._own @ table if self._mixes else self._own * table
        stacked = self._mean + away
        return {name: stacked[rows] for name, rows in self._rows.items()}

    def gradient(self, by_values: Values) -> Floats:
        stacked = self._stacked(by_values)
        table = self._own.conj().T @ stacked if self._mixes else self._own * stacked
        if self._shared is not None:
            table = np.hstack([_centred(table), self._shared.T @ stacked.sum(axis=1)[:, None]])
        return np.asarray(table.ravel().view(float))

    def _stacked(self, values: Values) -> Array:
        return np.concatenate([values[name] for name in self._rows])


def _whitening(curvature: Array, width: Floats) -> tuple[Array, Array, Floats]:
    """T for rows with this curvature and these priors, its inverse, and the priors' precision."""
    stiffness, axes = np.linalg.eigh(width * curvature * width.T)
    precision = 1 / (1 + np.maximum(stiffness, 0))
    inverse = (axes / np.sqrt(precision) / np.where(width > 0, width, np.inf)).conj().T
    return width * axes * np.sqrt(precision), inverse, precision[:, None]


def _centred(table: Array) -> Array:
    return np.asarray(table - table.sum(axis=1, keepdims=True) / table.shape[1])
