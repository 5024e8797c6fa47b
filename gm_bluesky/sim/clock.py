"""A simulated card, which steps the shifters and samples the detectors on one clock."""

from collections.abc import Iterator
from threading import Event

import numpy as np

from gm_bluesky._util.arrays import Floats
from gm_bluesky.channels.burst_table import BurstTable
from gm_bluesky.devices.drivers import Clock, Timing
from gm_bluesky.sim.physics import LOCK, SimBench

_LEAD = 0.001  # seconds by which a bench in real time may run ahead, as a shorter sleep is inexact


class SimClock(Clock):
    """Sample 0 is taken on the edge that changes the outputs, as on a real card."""

    sends_words = True

    def __init__(self, bench: SimBench) -> None:
        self._bench, self.sources = bench, ["SIM:Clock"]

    def play(self, table: BurstTable, timing: Timing, stopped: Event) -> Iterator[Floats]:
        bench, rows = self._bench, []
        instants = (timing.settle_samples + np.arange(timing.averages)) / timing.sample_rate
        with bench.bursting():
            for row, (volts, read) in enumerate(zip(table.settings, table.read, strict=True)):
                if stopped.is_set():
                    break
                with LOCK:
                    if table.words is not None:
                        bench.send(int(table.words[row]))
                    samples = bench.play(volts, 1 / timing.rate, instants if read else instants[:0])
                rows += [samples] * bool(read)
                if bench.lead > _LEAD:
                    stopped.wait(bench.lead)
            stopped.wait(bench.lead)
        yield np.reshape(rows, (-1, timing.averages, bench.ports))
