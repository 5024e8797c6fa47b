"""The one check of derivatives, for terms and networks alike."""

import numpy as np
import pytest


def assert_pullback_is_right(forward, values, fitted, signal, step, tolerance):
    """Against central differences along random directions, in the signal and in each parameter."""
    rng = np.random.default_rng(0)
    output, pullback = forward(values, signal)
    weights = rng.normal(size=output.shape)
    by_signal, by_values = pullback(weights.copy())

    def check(gradient, point, evaluate, what):
        direction = rng.normal(size=point.shape)
        if np.iscomplexobj(point):
            direction = direction + 1j * rng.normal(size=point.shape)
        up, down = (np.vdot(weights, evaluate(point + s * direction)[0]) for s in (step, -step))
        expected = np.vdot(gradient, direction).real
        assert gradient.shape == point.shape, what
        assert (up - down) / (2 * step) == pytest.approx(expected, tolerance, tolerance), what

    if signal is not None:
        check(by_signal, signal, lambda moved: forward(values, moved), "signal")
    for name in fitted:
        check(
            by_values[name], values[name], lambda v, n=name: forward(values | {n: v}, signal), name
        )
