"""A transmitter behind a PV, on the simulated IOC of a bench with a circuit."""

import pytest
from numpy.testing import assert_allclose

from gm_bluesky.app.starter import simulated_chip
from gm_bluesky.devices import HardwareError
from gm_bluesky.sim import SimBench, tunable
from tests.system.epics.ioc import Ioc

TABLES = '[circuit]\nlayout = "butterfly"\nwaveguides = 4\n[transmitter]\npv = "GMSIM:Word"\n'


@pytest.fixture(scope="module")
def chip():
    with Ioc("--bench", str(simulated_chip())) as server:
        yield server


def test_each_word_is_written_to_the_pv(chip, connect):
    bench = connect(more=f"{TABLES}settle_time = 0", limits="[0, 10]")
    shares = SimBench(tunable()).truth.word_shares()
    for word in (3, 1, 4):
        bench.transmitter.put(word)
        assert chip["Word"] == bench.transmitter.get() == word
        assert_allclose((light := bench.detectors.get()) / light.sum(), shares[word - 1], atol=0.03)


def test_a_pv_that_cannot_take_every_word_is_refused(chip, connect):
    with pytest.raises(HardwareError, match=r"GMSIM:Word cannot take.*`first`"):
        connect(more=f"{TABLES}first = 0", limits="[0, 10]")
