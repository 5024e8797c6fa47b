"""Calibrations that use the wiring, judged by a truth that the search never sees."""

import numpy as np
import pytest

from gm_bluesky.optics.butterfly_flaws import find_flaws, imbalances
from gm_bluesky.optics.matrices import coupler_matrix
from gm_bluesky.sim import SimBench, chip, harsh, standard, starved
from harness.drive import learn, score
from tests.benches import OtherBench

pytestmark = pytest.mark.slow


def wired(bench, **more):
    return learn(bench, 0, **{"wiring": bench.wiring, "verify": 8, **more})


def other(ports, **physics):
    """A lossy, shuffled butterfly behind the second simulator's mirrors."""
    rng, shape = np.random.default_rng(0), (ports.bit_length() - 1, ports)
    matrix = coupler_matrix(
        ports, phases=rng.uniform(0, 7, shape), transmission=rng.uniform(0.85, 1, shape)
    )
    inputs, outputs = rng.permutation(ports), rng.permutation(ports)
    bench = OtherBench(ports, matrix=matrix[np.ix_(outputs, inputs)], **physics)
    bench.wiring = {"inputs": (inputs + 1).tolist(), "outputs": (outputs + 1).tolist()}
    return bench


@pytest.fixture(scope="module")
def planted():
    bench = SimBench(standard(64, 3))
    bench.truth.plant(4, 11, 0.7)
    bench.truth.butterfly.transmission[2, 40] = 0.6
    codebook = wired(bench)
    return bench, codebook, bench.readings


def test_sixty_four_ports_take_fewer_than_fifty_readings(planted):
    bench, codebook, readings = planted
    assert codebook.ok and readings <= 50 and score(bench, codebook) > 0.995
    assert codebook.measured.sum() == 8 and codebook.wiring == bench.wiring
    assert 0.01 < codebook.model.prediction_error < 0.1


def test_a_planted_coupler_and_a_lossy_line_are_named(planted):
    line, coupler = find_flaws(planted[1].model.stages).worst[:2]
    assert (coupler.kind, coupler.stage, coupler.number) == ("coupler", 4, 11)
    assert coupler.value == pytest.approx(0.7, abs=0.02) and coupler.error < 0.02
    assert (line.kind, line.stage, line.number) == ("line", 3, 41)
    assert line.value == pytest.approx(2.22, abs=0.3) and line.error < 0.3


def test_the_couplers_errors_are_as_stated(planted):
    truth, found = planted[0].truth.butterfly, planted[1].model.stages
    assert 0.4 < np.std((found.splitting - truth.splitting) / found.splitting_errors) < 1.4
    # The first stages also see the inputs' unequal overlap, and the priors do better than stated.
    errors = (imbalances(found) - imbalances(truth)) / found.imbalance_errors
    assert np.std(errors[2:]) < 1.4


@pytest.mark.parametrize(
    ("make", "more", "most", "least"),
    [
        pytest.param(lambda: SimBench(harsh(16, 1)), {}, 60, 0.98, id="harsh"),
        pytest.param(lambda: SimBench(chip(16, 1)), {}, 50, 0.995, id="chip"),
        pytest.param(lambda: SimBench(starved(16, 1)), {}, 250, 0.99, id="starved"),
        pytest.param(lambda: other(16, coupling=0.05), {}, 50, 0.995, id="other physics"),
        pytest.param(
            lambda: SimBench(standard(32, 1, reversed_mirrors=[5], gain_error=0.5)),
            {"volts_per_turn": None},
            60,
            0.995,
            id="unknown mirrors",
        ),
    ],
)
def test_other_benches(make, more, most, least):
    bench = make()
    codebook = wired(bench, **more)
    assert codebook.ok and codebook.model.stages is not None
    assert bench.readings <= most and score(bench, codebook) > least


@pytest.mark.parametrize("part", ["mirror", "detector"])
def test_a_dead_part_is_named_without_a_dense_fit(part):
    bench = SimBench(standard(16, 1, **{f"dead_{part}s": [7]}))
    codebook = wired(bench)
    named = "shifter" if part == "mirror" else part
    assert not codebook.ok and f"{named} 7" in codebook.reason and bench.readings <= 50


def test_a_port_that_is_dim_in_the_first_probes_is_not_taken_for_dark():
    bench = SimBench(standard(16, 1))
    read = bench.read
    # The light check and the five random probes happen to find it at a null.
    bench.read = lambda: read() * np.where(np.arange(16) == 6, bench.readings > 7, 1)
    codebook = wired(bench)
    assert codebook.ok and codebook.model.matrix[6].any()


@pytest.mark.parametrize("fault", ["another wiring", "two fibres swapped", "no butterfly"])
def test_a_wiring_that_does_not_fit_costs_few_readings_and_no_light(fault):
    bench = SimBench(standard(16, 2, network="haar" if fault == "no butterfly" else "butterfly"))
    wiring = {"inputs": list(range(1, 17)), "outputs": list(range(1, 17))}
    if fault == "two fibres swapped":
        inputs = [{1: 9, 9: 1}.get(line, line) for line in bench.wiring["inputs"]]
        wiring = bench.wiring | {"inputs": inputs}
    codebook = wired(bench, wiring=wiring)
    assert codebook.ok and "port mapping" in codebook.note and codebook.wiring != wiring
    assert (codebook.wiring is None) == (fault == "no butterfly")
    assert bench.readings <= 6 * 16 and score(bench, codebook) > 0.995


def test_a_wiring_that_was_found_serves_when_everything_inside_has_changed():
    bench = SimBench(standard(32, 4))
    previous = learn(bench, 0, verify=8)
    bench.truth.redraw()
    before = bench.readings
    codebook = learn(bench, 1, previous=previous, verify=8)
    assert codebook.ok and bench.readings - before <= 55 and score(bench, codebook) > 0.995
