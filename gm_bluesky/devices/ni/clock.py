"""Bursts on one card: a finite output task, whose sample clock also drives the input task."""

import time
from collections.abc import Iterator
from contextlib import suppress
from threading import Event

import numpy as np
from nidaqmx import errors
from nidaqmx.constants import WriteRelativeTo

from gm_bluesky._util.arrays import Floats
from gm_bluesky.channels.burst_table import BurstTable
from gm_bluesky.devices.deadline import Deadline
from gm_bluesky.devices.drivers import Clock, HardwareError, Timing
from gm_bluesky.devices.ni.card import Task
from gm_bluesky.devices.ni.groups import InputGroup, OutputGroup, write
from gm_bluesky.errors import InputError

_LONGEST_POLL = 0.02  # seconds: a stop or an error is seen this soon
_SHORTEST_POLL = 0.0005  # seconds: asking more often would only keep a core busy
_IN_TRANSIT = 0.05  # seconds allowed for a stopped card's last samples to cross the bus
_MODEST_RATE = 1000.0  # samples a second: a valid timing, without which a task names no maximum
_FEWEST_SAMPLES = 2  # in a buffered write, as NI-DAQmx demands
_MOST_VALUES = 10_000_000  # of one burst: 80 MB, whose loading no stop can interrupt


class _Samples:
    """What the inputs have given in one burst."""

    def __init__(self, inputs: InputGroup) -> None:
        self._inputs, self._unbroken = inputs, True
        self.blocks: list[Floats] = [np.empty((0, len(inputs.names)))]
        self.count = 0

    def fetch(self, task: Task) -> bool:
        """Read only what has arrived, so that no read waits. Returns whether there was any."""
        if not (count := self._unbroken and int(task.in_stream.avail_samp_per_chan)):
            return False
        self._unbroken = False  # After a failed read, later samples could not be given their rows.
        self.blocks.append(self._inputs.read(task, count))
        self._unbroken, self.count = True, self.count + count
        return True


class NiClock(Clock):
    """`transmitter` is on the same card as the others, or None."""

    def __init__(
        self, shifters: OutputGroup, inputs: InputGroup, transmitter: OutputGroup | None
    ) -> None:
        self._card, self._inputs = shifters.card, inputs
        self._outputs = [shifters, transmitter] if transmitter else [shifters]
        self._terminal = f"/{self._card.name}/ao/SampleClock"
        self._timed: tuple[Task, float, int] = None, 0.0, 0  # the task last timed, and how
        self._rate = 0.0  # samples a second, as the card has rounded them
        self.sources, self.sends_words = [f"NI:{self._terminal}"], transmitter is not None

    def refusal(self, timing: Timing) -> str:
        if timing.settle_samples < 1:
            return "the first sample belongs to the setting before. Raise `settle_samples` to 1."
        with self._card.using("time a burst"):
            try:
                for kind, recipe in ("outputs", self._generation), ("inputs", self._acquisition):
                    most = self._card.task(recipe).timing.samp_clk_max_rate
                    if timing.sample_rate > most:
                        return (
                            f"it needs {timing.sample_rate:,.0f} samples a second, and these "
                            f"{kind} of {self._card.label} allow {most:,.0f}. Lower `rate` to "
                            f"{most // timing.samples:.0f}, or `settle_samples` or `averages`."
                        )
            except errors.DaqError as error:
                return (
                    f"{self._card.label} cannot sample its inputs on the clock of its outputs "
                    f"(status {error.error_code}). Remove [burst], and they are stepped."
                )
        return ""

    def play(self, table: BurstTable, timing: Timing, stopped: Event) -> Iterator[Floats]:
        rows = [table.settings]
        for transmitter in self._outputs[1:]:
            words = transmitter.volts if table.words is None else table.words[:, None]
            rows.append(np.broadcast_to(words, (len(table.read), 1)).astype(float))
        ports = len(self._inputs.names)
        width = ports + sum(len(group.names) for group in self._outputs)
        if len(table.read) * timing.samples * width > _MOST_VALUES:
            raise InputError(
                f"This burst has over {_MOST_VALUES:,} samples on all channels together. Play "
                "fewer rows at a time, or lower `settle_samples` or `averages`."
            )
        taken = _Samples(self._inputs)
        try:
            self._play(rows, timing, stopped, taken)
        finally:
            samples = np.concatenate(taken.blocks)
            whole = len(samples) // timing.samples
            by_row = samples[: whole * timing.samples].reshape(whole, timing.samples, ports)
            yield by_row[table.read[:whole], timing.settle_samples :]

    def _play(self, rows: list[Floats], timing: Timing, stopped: Event, taken: _Samples) -> None:
        """`rows` holds the settings of each group of outputs."""
        raw = np.hstack([group.raw(own) for group, own in zip(self._outputs, rows, strict=True)])
        total, reached, failure = len(raw) * timing.samples, 0, None
        try:
            with self._card.using("play a burst"):
                ao, ai = self._ready(timing.sample_rate, total)
                write(ao, np.repeat(raw, timing.samples, axis=0), self._card, start=False)
                if stopped.is_set():
                    return
                ai.start()  # first, so that it is waiting for the first edge
                try:
                    ao.start()
                    self._gather(ao, ai, total, stopped, taken)
                finally:
                    reached = self._end(ao, ai, total, taken)
                    for group, own in zip(self._outputs, rows, strict=True):
                        group.volts = own[(reached - 1) // timing.samples].copy()
        except HardwareError as error:
            failure = error
        if reached and taken.count < total:
            self._pin(failure)
        if failure:
            raise failure

    def _pin(self, failure: HardwareError | None) -> None:
        """Write the row that a burst ended at, as the outputs may have gone beyond the count."""
        try:
            with self._card.using("set its outputs"):
                for group in self._outputs:
                    group.put(group.volts)
        except HardwareError as error:
            unknown = "The outputs may be at a later row of the burst than they are said to be."
            raise HardwareError(f"{failure or error} {unknown}") from error

    def _ready(self, rate: float, total: int) -> tuple[Task, Task]:
        """Both tasks, committed. They are timed anew only for another rate or length."""
        card = self._card
        ao, ai = card.task(self._generation), card.task(self._acquisition)
        if self._timed[0] is not ao or self._timed[1:] != (rate, total):
            card.release("ao")
            card.release("ai")
            ao.timing.cfg_samp_clk_timing(rate, samps_per_chan=total)
            ao.out_stream.output_buf_size = total
            self._rate = ao.timing.samp_clk_rate
            ai.timing.cfg_samp_clk_timing(self._rate, self._terminal, samps_per_chan=total)
            self._timed = ao, rate, total
        return card.committed("ao", self._generation), card.committed("ai", self._acquisition)

    def _gather(self, ao: Task, ai: Task, total: int, stopped: Event, taken: _Samples) -> None:
        deadline = Deadline(self._card.timeout + 1 / self._rate)
        while (left := total - taken.count) > 0 and not stopped.is_set():
            time.sleep(np.clip(left / self._rate, _SHORTEST_POLL, _LONGEST_POLL))
            if taken.fetch(ai):
                deadline.renew()
                continue
            for task in ao, ai:
                task.is_task_done()  # raises the error that has halted it, if any
            if deadline.passed:
                raise HardwareError(
                    f"{self._card.label} gave no sample for {self._card.timeout:g} s of a burst. "
                    "Check its cable. If no burst works, remove [burst]."
                )

    def _end(self, ao: Task, ai: Task, total: int, taken: _Samples) -> int:
        """Stop both tasks, and keep the last samples. Returns how many the outputs have played."""
        generated = 0
        if early := taken.count < total:
            with suppress(errors.Error):
                generated = ao.out_stream.total_samp_per_chan_generated
        with suppress(errors.Error):  # A card that cannot stop fails its next call too.
            ao.stop()
        if early:
            time.sleep(_IN_TRANSIT)
            with suppress(errors.Error):
                taken.fetch(ai)
        with suppress(errors.Error):
            ai.stop()
        return min(max(generated, taken.count, 1), total)

    def _generation(self, task: Task) -> None:
        for group in self._outputs:
            group.add_to(task)
        task.timing.cfg_samp_clk_timing(_MODEST_RATE, samps_per_chan=_FEWEST_SAMPLES)
        task.out_stream.relative_to = WriteRelativeTo.FIRST_SAMPLE  # each burst replaces the last

    def _acquisition(self, task: Task) -> None:
        self._inputs.add_to(task)
        task.timing.cfg_samp_clk_timing(
            _MODEST_RATE, self._terminal, samps_per_chan=_FEWEST_SAMPLES
        )
