"""A Green Machine with a known port mapping: N log N parameters, and as many operations.

Its parameters are in the order of the waveguides:

    fields    1 x N, complex    what enters the first stage when the input phases are zero
    angles    stages x N/2      each coupler sends sin² of this across
    phases    stages x N        of each waveguide before each stage
    losses    stages x N        the logarithm of its amplitude transmission
    outputs   1 x N             likewise, after the last stage

While it is being solved stage by stage, only the last stages are known. Those before them stand in
as the ``fields``, each of which turns with the mean of the inputs behind it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gm_bluesky._util.arrays import Complexes, Floats
from gm_bluesky.model.butterfly import Butterfly, Fields, Lines, count_stages, paired
from gm_bluesky.model.networks import Network
from gm_bluesky.model.stage import Array, Prior, Pullback, Values

_FAINTEST = 1e-6  # transmission; it keeps the logarithm finite
FieldPullback = Callable[[Floats], tuple[Fields, dict[str, Array]]]


@dataclass(frozen=True, eq=False)
class ButterflyNetwork(Network):
    inputs: Lines  #: the waveguide of each phase shifter, from 0
    outputs: Lines  #: and of each port

    def priors(self, values: Values, phases: Floats) -> dict[str, Prior]:
        lines, couplers = np.zeros(values["phases"].shape), np.zeros(values["angles"].shape)
        inner = np.sign(np.arange(len(lines), dtype=float))[:, None]  # Row 0 is in the fields.
        return {
            "fields": Prior(0 * values["fields"], np.inf),
            "phases": Prior(lines, np.where(inner, np.inf, 0)),
            "angles": Prior(couplers + np.pi / 4, 0.04, learned=(0.25, 5), heavy_tails=True),
            "losses": Prior(lines, inner * 0.02, learned=(0.2, 10), heavy_tails=True),
            "outputs": Prior(0 * values["outputs"], 0.1, learned=(0.05, 10), heavy_tails=True),
        }

    def forward(
        self, values: Values, phases: Floats, sent: Complexes | None = None
    ) -> tuple[Floats, Pullback]:
        turns = self.turns(phases, unknown_stages(values))
        mean = turns.mean(axis=1, keepdims=True)
        fields = values["fields"].astype(np.complex64).reshape(*turns.shape[:2], 1)
        light, through = self.propagate(values, (fields * mean).reshape(-1, len(phases)))

        def pullback(gradient: Floats) -> tuple[Floats, dict[str, Array]]:
            by_entering, found = through(gradient)
            by_entering = by_entering.reshape(turns.shape)
            by_mean = (fields.conj() * by_entering).mean(axis=1, keepdims=True)
            by_phase = (turns.conj() * by_mean).imag.reshape(-1, len(phases))[self.inputs]
            found["fields"] = np.vecdot(mean, by_entering).reshape(1, -1).astype(complex)
            return by_phase.T.astype(float), found

        return light, pullback

    def turns(self, phases: Floats, stage: int) -> Fields:
        """Blocks x 2^stage waveguides x readings: ``exp(i phases)``, in single precision."""
        angles = phases.T[np.argsort(self.inputs)].astype(np.float32)
        return (np.cos(angles) + 1j * np.sin(angles)).reshape(-1, 1 << stage, len(phases))

    def propagate(self, values: Values, entering: Fields) -> tuple[Floats, FieldPullback]:
        """The light at the ports, from the fields (waveguides x readings) at the known stages."""
        arms, angles = np.exp(values["losses"] + 1j * values["phases"]), values["angles"]
        fields, couplers = [entering], []
        for index, stage in enumerate(range(unknown_stages(values), count_stages(len(entering)))):
            arm, angle = paired(arms[index, :, None], stage), angles[index]
            angle = angle.reshape(-1, 1, 1 << stage, 1)
            bar = (arm * np.cos(angle)).astype(np.complex64)
            cross = (arm * (1j * np.sin(angle))).astype(np.complex64)
            pairs = paired(fields[-1], stage)
            leaving = bar * pairs
            leaving += (cross * pairs)[:, ::-1]
            fields.append(leaving.reshape(entering.shape))
            couplers.append((stage, bar, cross))
        gains = np.exp(2 * values["outputs"].T).astype(np.float32)
        light = gains * (fields[-1].real ** 2 + fields[-1].imag ** 2)

        def pullback(gradient: Floats) -> tuple[Fields, dict[str, Array]]:
            by_light = gradient.T[np.argsort(self.outputs)].astype(np.float32)
            by_field = 2 * gains * by_light * fields[-1]
            by_arm, by_angle = np.empty_like(arms), np.empty_like(angles)
            for index, (stage, bar, cross) in reversed(list(enumerate(couplers))):
                pairs, leaving = paired(by_field, stage), paired(fields[index + 1], stage)
                by_angle[index] = np.vecdot(leaving[:, ::-1], pairs).imag.sum(axis=1).ravel()
                earlier = bar.conj() * pairs
                earlier += cross.conj() * pairs[:, ::-1]
                by_field = earlier.reshape(entering.shape)
                by_arm[index] = np.vecdot(fields[index], by_field)
            by_output = 2.0 * np.vecdot(by_light, light)[None].astype(float)
            found = {"phases": by_arm.imag, "losses": by_arm.real, "angles": by_angle}
            return by_field, found | {"outputs": by_output}

        return light[self.outputs].T.astype(float), pullback

    def device(self, values: Values) -> Butterfly:
        """The couplers and waveguides that these values stand for, once all stages are known."""
        arms, angles = np.exp(values["losses"] + 1j * values["phases"]), values["angles"]
        arms[0] *= values["fields"][0]
        # An angle outside the first quadrant is one inside it, between waveguides of other signs.
        for stage, angle in enumerate(angles):
            bar, cross = (np.sign(part(angle)).reshape(-1, 1 << stage) for part in (np.cos, np.sin))
            arms[stage] *= np.stack([bar, cross], axis=1).ravel()
            if stage + 1 < len(arms):
                arms[stage + 1] *= np.stack([np.ones_like(bar), bar * cross], axis=1).ravel()
        gains = np.exp(2 * values["outputs"][0])
        return Butterfly.of_arms(arms, np.sin(angles) ** 2, gains, self.inputs, self.outputs)

    def matrix(self, values: Values) -> Complexes:
        return self.device(values).matrix()

    def input_powers(self, values: Values) -> Floats:
        return np.asarray(np.abs(values["fields"][0, self.inputs]) ** 2)

    def agreement(self, values: Values, truth: Values, phases: Floats, errors: Floats) -> Floats:
        return self.device(values).agreement(self.device(truth), errors)


def unknown_stages(values: Values) -> int:
    return count_stages(values["fields"].size) - len(values["angles"])


def values_of(device: Butterfly) -> dict[str, Array]:
    """The inverse of `ButterflyNetwork.device`, with the usual loss moved to the inputs."""
    sizes = np.log(np.maximum(np.vstack([device.transmission, device.gains]), _FAINTEST)) / 2
    usual = np.median(sizes[1:], axis=1, keepdims=True)
    inner = np.arange(len(device.phases))[:, None] > 0
    return {
        "fields": np.exp(sizes[:1] + usual.sum() + 1j * device.phases[:1]),
        "angles": np.arcsin(np.sqrt(device.splitting)),
        "phases": inner * device.phases,
        "losses": np.vstack([0 * sizes[0], sizes[1:-1] - usual[:-1]]),
        "outputs": sizes[-1:] - usual[-1],
    }
