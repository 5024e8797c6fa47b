"""The plans of a circuit, on stock Ophyd signals in front of a chip with other physics."""

import numpy as np
import pytest
from bluesky import RunEngineInterrupted
from bluesky.preprocessors import plan_mutator
from bluesky.utils import Msg
from ophyd import Signal, SoftPositioner

from gm_bluesky import Circuit, InputError, Tuning
from gm_bluesky.plans import apply_tuning, hold_tuning, tune_circuit
from gm_bluesky.records.run import RunRecord
from gm_bluesky.search.rerun import verify_record
from tests.chips import OtherChip

CIRCUIT, TOLD = Circuit.butterfly(4), {"volts_per_turn": 8.5, "limits": (0, 12), "seed": 1}


class Devices:
    """The chip is dark until the transmitter has been given a word."""

    def __init__(self, code=None):
        chip = self.chip = OtherChip(CIRCUIT, 1, code)
        self.shifters = [Signal(name=f"h{k}", value=0.0) for k in range(4)]
        for each in self.shifters:
            each.subscribe(lambda **_: chip.move([h.get() for h in self.shifters]), run=False)
        self.transmitter = Signal(name="tx", value=0)
        self.transmitter.subscribe(lambda value, **_: chip.send(value), run=False)
        self.detector = detector = Signal(name="pd", value=np.zeros(4))

        def trigger():
            detector.put(chip.read() * bool(self.transmitter.get()))
            return Signal.trigger(detector)

        detector.trigger = trigger
        self.all = [detector], self.shifters, self.transmitter

    def worst(self, tuning):
        return self.chip.word_shares()[np.arange(4), tuning.ports - 1].min()


def record(RE):
    found = RunRecord.from_documents(RE.docs)
    RE.docs.clear()
    return found


def test_tune_apply_hold_and_tune_again_all_replay(RE):
    devices = Devices()
    tuning = RE(tune_circuit(*devices.all, CIRCUIT, **TOLD)).plan_result
    assert tuning.ok and devices.worst(tuning) > 0.985 and tuning.readings == devices.chip.readings
    run = record(RE)
    assert run.tuning.to_dict() == tuning.to_dict() and verify_record(run).ok
    assert run.bench.actuator.name == "heater" and run.bench.inputs == 4
    assert np.array_equal(run.readings["gm_word"], run.readings["tx"])

    devices.chip.move(np.zeros(4))
    moves = len(devices.chip.moves)
    RE(apply_tuning(devices.shifters, tuning))
    assert devices.worst(tuning) > 0.985 and len(devices.chip.moves) == moves + 4 and not RE.docs

    held = RE(hold_tuning(*devices.all, tuning, num=40)).plan_result
    assert held.ok and held.readings == 40 and devices.worst(tuning) > 0.985
    run = record(RE)
    assert verify_record(run).steps == 40 and set(run.readings["gm_word"]) == {1, 2, 3, 4}

    again = RE(tune_circuit(*devices.all, CIRCUIT, previous=tuning, limits=(0, 12))).plan_result
    assert again.ok and again.readings <= 12 and verify_record(record(RE)).ok


def test_a_word_that_was_changed_in_a_pause_is_sent_again(RE):
    devices = Devices()

    def paused(plan):
        def insert(message):
            if message.command == "trigger" and devices.chip.readings == 6 and not pauses:
                pauses.append(1)
                return None, (each for each in [Msg("pause")])
            return None, None

        pauses = []
        return plan_mutator(plan, insert)

    with pytest.raises(RunEngineInterrupted):
        RE(paused(tune_circuit(*devices.all, CIRCUIT, **TOLD)))
    devices.transmitter.put(3)
    tuning, run = RE.resume().plan_result, record(RE)
    assert tuning.ok and np.array_equal(run.readings["gm_word"], run.readings["tx"])


def test_a_tuning_that_is_not_ok_leaves_the_heaters_cold(RE):
    devices = Devices([[1, 1, 1, 1], [1, 1, 1, -1]])
    chip = devices.chip
    tuning = RE(tune_circuit(*devices.all, CIRCUIT, code=chip.code, **TOLD)).plan_result
    assert not tuning.ok and tuning.volts.any() and not chip.volts.any()


BARE = Tuning([1, 2, 3, 4], [1, 2, 3, 4], [1] * 4, circuit=CIRCUIT, code="hadamard")
FROM_ZERO = SoftPositioner(name="words", limits=(0, 3), init_pos=0)


@pytest.mark.parametrize(
    ("plan", "said"),
    [
        (
            lambda d, h, t: tune_circuit(d, h[:3], t, CIRCUIT, **TOLD),
            "4 shifters, but .* 3 shifters",
        ),
        (lambda d, h, t: tune_circuit(d, h, t, Circuit.butterfly(8), **TOLD), "8 ports"),
        (lambda d, h, t: tune_circuit(d, h, t, "butterfly", **TOLD), "waveguides and elements"),
        (lambda d, h, t: tune_circuit(d, h, CIRCUIT, t, **TOLD), "waveguides and elements"),
        (lambda d, h, t: tune_circuit(d, h, [t], CIRCUIT, **TOLD), "one device whose set"),
        (lambda d, h, t: tune_circuit(d, h, h[0], CIRCUIT, **TOLD), "also among the shifters"),
        (lambda d, h, t: tune_circuit(d, h, FROM_ZERO, CIRCUIT, **TOLD), "Words count from 1"),
        (lambda d, h, t: tune_circuit(d, h, t, CIRCUIT, code=np.eye(3), **TOLD), "row of 4"),
        (lambda d, h, t: tune_circuit(d, h, t, CIRCUIT), "no limits of its own"),
        (lambda d, h, t: tune_circuit(d, h, t, CIRCUIT, previous=1.5), "give a Tuning"),
        (
            lambda d, h, t: tune_circuit(d, h, t, CIRCUIT, code=np.eye(4), previous=BARE),
            "for another code",
        ),
        (lambda d, h, t: hold_tuning(d, h, t, BARE), "has no model"),
        (lambda d, h, t: apply_tuning(h[:2], BARE), "for 4 shifters, but 2"),
        (lambda d, h, t: apply_tuning([FROM_ZERO, *h[1:]][::-1], BARE), "The tuning would take"),
    ],
)
def test_bad_input_is_refused_before_anything_moves(RE, plan, said):
    devices = Devices()
    with pytest.raises(InputError, match=said):
        RE(plan(*devices.all))
    assert not (devices.chip.moves or devices.transmitter.get() or RE.docs)
