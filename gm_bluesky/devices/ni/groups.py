"""The channels that one bank has on one card, which share a task."""

from collections.abc import Sequence

import numpy as np
from nidaqmx import DaqError
from nidaqmx.constants import TerminalConfiguration
from nidaqmx.error_codes import DAQmxErrors
from nidaqmx.stream_readers import AnalogMultiChannelReader
from nidaqmx.stream_writers import AnalogMultiChannelWriter
from numpy.typing import ArrayLike

from gm_bluesky._util.arrays import Floats
from gm_bluesky.devices.drivers import Channels, HardwareError
from gm_bluesky.devices.ni.card import Card, Task
from gm_bluesky.devices.scale import Scale

Range = tuple[float, float]  #: volts at the card's terminals

_MEASURED_SAMPLES = 16  # of an output at the start: a quarter of one sample's noise


class InputGroup:
    """`names` are the card's own, such as "ai0". `terminal` is a `TerminalConfiguration`'s name."""

    def __init__(self, card: Card, names: Sequence[str], span: Range, terminal: str) -> None:
        self.card, self.names, self._span, self._terminal = card, names, span, terminal

    def add_to(self, task: Task) -> None:
        task.ai_channels.add_ai_voltage_chan(
            _listed(self.card, self.names), "", TerminalConfiguration[self._terminal], *self._span
        )

    def read(self, task: Task, count: int) -> Floats:
        """Samples x channels."""
        reader = AnalogMultiChannelReader(task.in_stream)
        reader.verify_array_shape = False  # which would ask the card again at every call
        samples = np.empty((len(self.names), count))
        reader.read_many_sample(samples, count, self.card.timeout)
        return samples.T

    def take(self, count: int) -> Floats:
        """Sample on demand, which no buffer precedes."""
        return self.read(self.card.committed("ai", self.add_to), count)


class OutputGroup:
    """`indices` are its channels in `scale`. Without `span` it has the card's widest range."""

    def __init__(
        self, card: Card, names: Sequence[str], indices: Channels, scale: Scale, span: Range | None
    ) -> None:
        self.card, self.names, self.indices, self._scale = card, names, indices, scale
        if span is None:
            if not (ends := card.device().ao_voltage_rngs):
                raise HardwareError(f"{card.label} has no voltage outputs. Correct `ni`.")
            span = min(ends), max(ends)
        self.span = span
        self.volts = np.full(len(names), np.nan)  #: where they are, in the bank's units

    def add_to(self, task: Task) -> None:
        task.ao_channels.add_ao_voltage_chan(_listed(self.card, self.names), "", *self.span)

    def raw(self, volts: ArrayLike) -> Floats:
        return np.asarray(np.clip(self._scale.raw(self.indices, volts), *self.span))

    def put(self, volts: Floats) -> None:
        """Set all of them on demand."""
        write(self.card.committed("ao", self.add_to), self.raw(volts)[None], self.card, start=True)
        self.volts = volts

    def measure(self) -> Floats:
        """Where they are, by the internal channels that M and X Series cards have for that."""
        inside = [f"_{name}_vs_aognd" for name in self.names]
        try:
            raw = InputGroup(self.card, inside, self.span, "DIFF").take(_MEASURED_SAMPLES)
        except DaqError as error:
            if error.error_type is DAQmxErrors.PAL_RESOURCE_RESERVED:
                raise
            raise HardwareError(
                f"{self.card.label} cannot measure its own outputs (status {error.error_code}). "
                "Give `initial`, their value before the first move."
            ) from error
        self.card.release("ai")
        scale, own = self._scale, self.indices
        volts = scale.volts(own, raw.mean(axis=0))
        # An output that is parked at a limit must not seem to be beyond it.
        within = np.clip(volts, scale.low[own], scale.high[own])
        return np.where(np.abs(within - volts) <= scale.tolerance[own], within, volts)


def write(task: Task, samples: Floats, card: Card, *, start: bool) -> None:
    """Hand samples x channels to an output task."""
    writer = AnalogMultiChannelWriter(task.out_stream, auto_start=start)
    writer.verify_array_shape = False
    writer.write_many_sample(np.ascontiguousarray(samples.T), card.timeout)


def _listed(card: Card, names: Sequence[str]) -> str:
    return ",".join(f"{card.name}/{name}" for name in names)
