"""The lock of a tuned circuit. Each pair has the next word, and a dither of all the shifters.

`inner_phases` estimates the errors. After a bump the circuit is tuned again, from its model.
"""

from collections import defaultdict, deque
from dataclasses import replace
from typing import Any

import numpy as np

from gm_bluesky._util.arrays import TURN, Floats
from gm_bluesky.model.circuit import Numbers
from gm_bluesky.model.code import stored_code
from gm_bluesky.optics.tuning import Tuning
from gm_bluesky.search.approach import Approach
from gm_bluesky.search.lock.inner_phases import InnerPhases
from gm_bluesky.search.lock.parameters import TUNED
from gm_bluesky.search.lock.tracker import Tracker
from gm_bluesky.search.options import TuneOptions
from gm_bluesky.search.placing import reachable
from gm_bluesky.search.protocol import Routine
from gm_bluesky.search.rig import Rig
from gm_bluesky.search.sorting import Sorter, resets
from gm_bluesky.search.tune import tune


class TuningTracker(Tracker):
    def __init__(self, rig: Rig, rng: np.random.Generator, tuning: Tuning, pairs: int = 1) -> None:
        super().__init__(rig, rng, tuning.volts, float(tuning.shares.mean()), pairs)
        self._tuning, self.port = tuning, int(tuning.ports[0])
        self._words = np.arange(pairs) % len(tuning.ports) + 1
        self._latest = defaultdict[int, deque[float]](lambda: deque(maxlen=3))  # pairs, by word

    def onward(self, calibrated: Tuning, port: int) -> Tuning:
        return replace(self._now(), window=None, shares=calibrated.shares, uid=calibrated.uid)

    def phases(self) -> Floats:
        """Each shifter's own phase."""
        return np.array(self._own)

    def _now(self) -> Tuning:
        """The tuning at the setpoint, with the drift that has been followed put into its model."""
        followed = self._response.mixed((self._sorting - self._own)[None])[0]
        model = replace(self._model, offset=self._model.offset + followed)
        return replace(self._tuning, volts=self.volts, model=model, ok=True)

    def _start(self) -> Routine[None]:
        yield None
        tuning = self._tuning
        assert tuning.model is not None
        self._model, self._response, self.volts = tuning.model, tuning.model.response, tuning.volts
        self._filter = InnerPhases(tuning.model, tuning.volts, tuning.ports - 1)
        #: The shifters' own phases that the lock wants. They may lie a little beyond their range.
        self._own = self._response.own_phases(tuning.volts[None])[0]
        self._sorting = self._own.copy()  # those that sort in the model, which knows of no drift
        self._powers = tuning.model.predict(tuning.volts, tuning.code).max(axis=1)
        self._range = reachable(self.rig, self._response)
        self._latest.clear()
        yield from self._measure([self.volts], approach=Approach.FROM_ANYWHERE)
        self._expect(float(tuning.shares.min()))

    def _dither(self) -> tuple[Floats, float]:
        size, shape = self._filter.dither, (len(self._words), 1, len(self._own))
        patterns = size * self.rng.choice([-1.0, 1.0], shape) * [[1], [-1]]
        points = self._volts(self._own + np.concatenate(patterns))
        return points.reshape(patterns.shape), self._filter.cost(size)

    def _correct(self, points: Floats, pairs: Floats) -> Routine[None]:
        response, level, words = self._response, self._model.level, self._words.tolist()
        played = response.own_phases(np.concatenate(points)).reshape(points.shape)
        # Counters repeat a reading until it has photons enough.
        shot = self.rig.readout.counted / (level * max(TUNED.photons / level.sum(), 1))
        for word, own, pair in zip(words, played, pairs, strict=True):
            offsets = response.mixed(own - self._own)  # from the setpoint as it is by now
            self._own += response.unmixed(self._filter.correction(word - 1, offsets, pair, shot))
        yield from self._keep_in_range()
        self.volts = self._volts(self._own)
        for word, signals in zip(words, self._signals(pairs, self._words), strict=True):
            self._latest[word].append(float(signals.max()))
        # A batch that looks lost does not get here, so its words are read again.
        self._words = (self._words + len(words) - 1) % len(self._tuning.ports) + 1

    def _keep_in_range(self) -> Routine[None]:
        """Reset a shifter by 2π at the end of its range, and a heater also to save heat."""
        (least, most), cap, response = self._range, self.rig.cap, self._response
        bottom, top = least - TUNED.reset_slack, most + TUNED.reset_slack
        if self.rig.actuator.heats:
            warm, rising = TURN * (1 + TUNED.reset_margin), response.swing > 0
            top = np.where(rising, np.minimum(top, least + warm), top)
            bottom = np.where(rising, bottom, np.maximum(bottom, most - warm))
        if not (turns := resets(self._own, bottom, top)).any():
            return
        step = TURN * response.unmixed(turns)
        wanted = response.own_volts(np.clip(self._own + step, least, most))
        if cap is None or cap.allows(wanted) or cap.power(wanted) < cap.power(self.volts):
            yield None
            # The model says how the other shifters must follow.
            sorter = Sorter(self.rig, self._model, np.zeros(len(step), bool))
            moved = sorter.polished(self._sorting + step, self._tuning.ports - 1)
            self._own, self._sorting = self._own + moved - self._sorting, moved
            self._filter.doubt(np.flatnonzero(turns).tolist(), TUNED.reset_error)
            self._resets += 1

    def _relock(self) -> Routine[None]:
        earlier, rig = self._tuning, self.rig
        level = float(self._signals(self._last[1][None, None], np.array([self._last_word])).item())
        told: dict[str, Any] = {
            "circuit": earlier.circuit.to_dict(),
            "code": stored_code(earlier.code),
        }
        found = yield from tune(rig, self.rng, TuneOptions.from_dict(told), self._now())
        self._count_readings()
        if found.ok and np.array_equal(found.ports, earlier.ports):
            self._tuning = found
            yield from self._start()
        else:  # What is missing cannot be had, so it must not start another relock.
            self._expect(level)

    def _fallen(self, share: str, due: str) -> str:
        return (
            f"A word ended with {share} of its light in its port, against {due} in the "
            "tuning. Check for stray light, the phase shifters' range and the drift, and retune."
        )

    def _brightness(self, pairs: Floats) -> float:
        lit = pairs[np.arange(len(pairs)), :, self._ports_of(self._words) - 1]
        return float(np.mean(lit / self._powers[self._words - 1, None]))

    def _each_word(self) -> list[float]:
        return [float(np.median(pairs)) for pairs in self._latest.values() if len(pairs) > 1]

    def _ports_of(self, words: Numbers) -> Numbers:
        return self._tuning.ports[words - 1]

    def _volts(self, own: Floats) -> Floats:
        return self.rig.bench.allowed(self._response.own_volts(np.clip(own, *self._range)))
