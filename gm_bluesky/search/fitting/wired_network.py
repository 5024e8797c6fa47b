"""A butterfly while it is being fitted, of which only the last stages may be known yet.

The stages that are not known stand in as one field on each line, which turns with the mean of the
mirrors behind it.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from gm_bluesky._util.arrays import Bools, Complexes, Floats
from gm_bluesky.model.butterfly import Butterfly, Fields, Lines, Passage, count_stages
from gm_bluesky.model.response import MirrorResponse

_LEAST_NOISE = 0.004  # tuned: below it the priors would hold nothing
_FAINTEST = 1e-6
_IGNORED = 1e3  # the noise of a dark detector


@dataclass(frozen=True, eq=False)
class Network:
    """The last stages of a butterfly, in units where each port's mean power is about 1."""

    inputs: Lines
    outputs: Lines
    seen: Bools  #: the ports whose detectors work
    fields: Complexes  #: on the lines that enter the first known stage, at the ``reference`` phases
    angles: Floats  #: stages x couplers: sin² of it is the part that crosses
    logs: Complexes  #: stages x lines: the logarithm of each line's factor after the stage
    response: MirrorResponse
    expected: Floats  #: each mirror's swing, as far as it was known beforehand
    reference: Floats
    floor: Floats
    noise: float  #: of a reading, beyond shot noise
    widths: Mapping[str, float] = field(default_factory=dict)  #: the learned priors, over the first
    drift: Floats | float = 0.0  #: of the input phases from ``response``, at the last reading

    @classmethod
    def of(
        cls, stages: Butterfly, response: MirrorResponse, floor: Floats, noise: float
    ) -> "Network":
        """A whole butterfly, with its usual loss and gain moved to the inputs."""
        sizes = np.log(np.maximum(np.vstack([stages.transmission, stages.gains]), _FAINTEST)) / 2
        usual = np.median(sizes[1:], axis=1, keepdims=True)
        return cls(
            stages.inputs,
            stages.outputs,
            np.ones(stages.ports, dtype=bool),
            np.exp(sizes[0] + usual.sum() + 1j * stages.phases[0]),
            np.arcsin(np.sqrt(stages.splitting)),
            sizes[1:] - usual + 1j * np.vstack([stages.phases[1:], 0 * floor]),
            response,
            np.where(response.swing < 0, -1, 1) * np.median(np.abs(response.swing)),
            0 * floor,
            floor,
            noise,
        )

    @property
    def unknown(self) -> int:
        """How many stages come before the known ones."""
        return count_stages(len(self.fields)) - len(self.angles)

    @property
    def port_noise(self) -> Floats:
        """The noise by which each port is weighed."""
        return np.where(self.seen, max(self.noise, _LEAST_NOISE), _IGNORED)

    def masks(self, phases: Floats, stage: int) -> Fields:
        """Blocks x lines in a block x readings: how the mirrors have turned each input line."""
        turned = (phases - self.reference).T[np.argsort(self.inputs)].astype(np.float32)
        return (np.cos(turned) + 1j * np.sin(turned)).reshape(-1, 1 << stage, len(phases))

    def butterfly(self, level: Floats) -> Butterfly:
        """The whole device at the last reading, for ports whose mean powers are ``level``."""
        entering = self.fields * np.exp(1j * (self.drift - self.reference))[np.argsort(self.inputs)]
        arms = np.vstack([entering, np.exp(self.logs[:-1])])
        gains = np.exp(2 * self.logs[-1].real) * level[np.argsort(self.outputs)]
        # An angle outside the first quadrant is one inside it, between lines of other signs.
        through, across = np.sign(np.cos(self.angles)), np.sign(np.sin(self.angles))
        for stage, signs in enumerate(zip(through, across, strict=True)):
            t, r = (sign.reshape(-1, 1 << stage) for sign in signs)
            arms[stage] *= np.stack([t, r], axis=1).ravel()
            if stage + 1 < len(arms):
                arms[stage + 1] *= np.stack([np.ones_like(t), t * r], axis=1).ravel()
        splitting = np.sin(self.angles) ** 2
        return Butterfly.of_arms(arms, splitting, gains, self.inputs, self.outputs)


class Light:
    """Fields (lines x readings) sent through the known stages, and gradients sent back."""

    def __init__(self, fields: Fields, angles: Floats, logs: Complexes, outputs: Lines) -> None:
        arms = np.exp(np.vstack([np.zeros(len(fields)), logs]))
        self._passage, self._outputs = Passage(arms[:-1], angles, fields), outputs
        self._gains = np.abs(arms[-1, :, None]).astype(np.float32) ** 2
        leaving = self._passage.leaving
        #: Readings x ports.
        self.coherent = (self._gains * (leaving.real**2 + leaving.imag**2))[outputs].T.astype(float)

    def back(self, by_light: Floats) -> tuple[Fields, Floats, Complexes]:
        """From a cost's gradient in `coherent`, those in the fields, the angles and the logs."""
        order = np.argsort(self._outputs)
        by_line = by_light.T[order].astype(np.float32)
        slope = 2 * self._gains * by_line * self._passage.leaving
        by_field, by_arm, by_angle = self._passage.back(slope)
        by_output = 2 * np.einsum("kp,kp->p", by_light, self.coherent)[order]
        return by_field, by_angle, np.vstack([by_arm, by_output])[1:]
