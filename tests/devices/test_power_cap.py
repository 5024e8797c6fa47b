"""No move of a bank or of its members takes the heaters over their cap, even in passing."""

import time

import bluesky.plan_stubs as bps
import numpy as np
import pytest

from gm_bluesky.devices import MirrorBank, Outputs
from gm_bluesky.errors import InputError
from gm_bluesky.model.heat import PowerCap

CAP = PowerCap(np.array([1.0, 2.0, 1.0, 0.5]), 100.0)


class Source(Outputs):
    """Writes its channels one after another, those that heat up first."""

    sources = "abcd"

    def __init__(self, blocking=False):
        self.blocking, self.drive, self.peak = blocking, np.zeros(4), 0.0

    def write(self, channels, values, stopped):
        for i in np.argsort(np.abs(self.drive[channels]) - np.abs(values)):
            if self.blocking:
                time.sleep(0.002)
            self.drive[channels[i]] = values[i]
            self.peak = max(self.peak, CAP.power(self.drive))

    def read(self, channels):
        return self.drive[channels]


@pytest.mark.parametrize("max_step", [0, 3])
def test_random_moves_stay_under_the_cap_or_are_refused_untouched(max_step):
    source, rng, refused = Source(), np.random.default_rng(0), 0
    bank = MirrorBank(source, limits=(-10, 10), power_cap=CAP, max_step=max_step, step_time=0)
    for _ in range(300):
        channels = np.flatnonzero(rng.random(4) < 0.7).tolist() or [0]
        before, wanted = source.drive.copy(), source.drive.copy()
        wanted[channels] = rng.uniform(-8, 8, len(channels))
        if CAP.allows(wanted):
            bank.start(channels, wanted[channels]).wait()
            assert (source.drive == wanted).all()
        else:
            with pytest.raises(InputError, match="its cap is 100 W"):
                bank.start(channels, wanted[channels])
            assert (source.drive == before).all()
            refused += 1
    assert 95 < source.peak <= 100 and 50 < refused < 250


def test_members_that_move_together_are_judged_in_turn(RE):
    source = Source(blocking=True)
    bank = MirrorBank(source, limits=(0, 10), power_cap=CAP)
    bank.put([9, 0, 0, 0])
    RE(bps.mv(bank.m1, 0, bank.m3, 9))
    bank.put(0)
    with pytest.raises(Exception, match="its cap is 100 W"):
        RE(bps.mv(bank.m1, 9, bank.m3, 9))
    assert source.drive.tolist() == [9, 0, 0, 0] and source.peak == 81


def test_a_bank_found_over_its_cap_may_cool_down():
    source = Source()
    source.drive[:] = 10
    bank = MirrorBank(source, limits=(0, 10), power_cap=CAP, units="A")
    bank.m2.put(9)
    assert bank.m2.egu == bank.describe()["mirrors"]["units"] == "A"
    with pytest.raises(InputError, match="limits are 0 to 10 A"):
        bank.m2.put(11)
