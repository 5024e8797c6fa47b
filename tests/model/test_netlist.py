"""Netlists of SAX and gdsfactory, against a scattering-matrix solution of the same netlist."""

import json
from functools import partial

import numpy as np
import pytest
import yaml

from gm_bluesky.errors import InputError
from gm_bluesky.model.circuit import Circuit

BAR, CROSS = 0.5**0.5, 0.5**0.5 * 1j
NAMES = {
    "sax": ("coupler_ideal", "phase_shifter", "straight", "crossing_ideal"),
    "gdsfactory": ("mmi2x2", "straight_heater_metal", "bend_euler", "crossing"),
}
PORTS = {  # left and right, each from the bottom
    "sax": {1: (["in0"], ["out0"]), 2: (["in0", "in1"], ["out0", "out1"])},
    "gdsfactory": {1: (["o1"], ["o2"]), 2: (["o1", "o2"], ["o4", "o3"])},
}


def random_netlist(style, size, seed):
    """With its parts turned either way, listed in any order, and its outputs shuffled."""
    rng, instances, links = np.random.default_rng(seed), {}, []
    ends = [f"in{k}" if style == "sax" else f"o{k + 1}" for k in range(size)]
    inputs = list(ends)
    for number in range(12 * size):
        kind = rng.integers(4)
        lines = rng.choice(size, width := 2 if kind in (0, 3) else 1, replace=False)
        instances[name := f"part{number}"] = NAMES[style][kind]
        before, after = PORTS[style][width][:: rng.choice([1, -1])]
        for line, entrance, way_out in zip(lines, before, after, strict=True):
            links.append((ends[line], f"{name},{entrance}"))
            ends[line] = f"{name},{way_out}"
    outputs = [f"out{k}" if style == "sax" else f"o{2 * size - k}" for k in range(size)]
    ports = dict(link for link in links if link[0] in inputs)
    ports |= dict(zip(outputs, rng.permutation(ends).tolist(), strict=True))
    links = [link[:: rng.choice([1, -1])] for link in links if link[0] not in inputs]
    netlist = {
        "instances": {name: instances[name] for name in rng.permutation([*instances]).tolist()},
        "connections": dict(links[::3]),
        "nets": [{"p1": a, "p2": b} for a, b in links[1::3]],
        "routes": {"optical": {"links": dict(links[2::3])}},
        "ports": dict(sorted(ports.items())),
    }
    return netlist, links, inputs, outputs


def solved(style, netlist, links, phases, inputs, outputs):
    """Outputs x inputs, from the waves that leave all ports: b = S (C b + a)."""
    entries, turns = {}, iter(np.exp(1j * phases))
    for name, component in netlist["instances"].items():
        kind = NAMES[style].index(component)
        block = [[[BAR, CROSS], [CROSS, BAR]], None, [[1]], [[0, 1], [1, 0]]][kind]
        block = np.array(block or [[next(turns)]])
        left, right = PORTS[style][len(block)]
        for (i, j), value in np.ndenumerate(block):
            entries[f"{name},{left[i]}", f"{name},{right[j]}"] = value
    index = {port: n for n, port in enumerate({port for pair in entries for port in pair})}
    scatter, joined = np.zeros((2, len(index), len(index)), complex)
    for matrix, pairs in ((scatter, entries), (joined, dict.fromkeys(links, 1))):
        for (a, b), value in pairs.items():
            matrix[index[a], index[b]] = matrix[index[b], index[a]] = value
    whole = np.linalg.solve(np.eye(len(index)) - scatter @ joined, scatter)
    rows, columns = ([index[netlist["ports"][p]] for p in side] for side in (outputs, inputs))
    return whole[np.ix_(rows, columns)]


def matrix_of(circuit, phases):
    rows, count = np.eye(circuit.waveguides, dtype=complex), 0
    for element in circuit.elements:
        if "coupler" in element:
            pair = np.array(element["coupler"]) - 1
            rows[pair] = np.array([[BAR, CROSS], [CROSS, BAR]]) @ rows[pair]
        else:
            count += 1
            rows[element["shifter"] - 1] *= np.exp(1j * phases[element.get("channel", count) - 1])
    return rows if circuit.outputs is None else rows[np.array(circuit.outputs) - 1]


@pytest.mark.parametrize("style", NAMES)
@pytest.mark.parametrize(("size", "seed"), [(2, 0), (3, 1), (4, 2), (12, 3)])
def test_the_circuit_has_the_netlist_s_matrix(style, size, seed):
    netlist, links, *sides = random_netlist(style, size, seed)
    circuit = Circuit.from_netlist(netlist)
    phases = np.random.default_rng(0).uniform(0, 7, circuit.shifters)
    assert np.allclose(matrix_of(circuit, phases), solved(style, netlist, links, phases, *sides))


def mzi(**changes):
    netlist = {
        "instances": {"a": "coupler_ideal", "p": "phase_shifter", "b": "coupler_ideal"},
        "connections": {"a,out0": "p,in0", "p,out0": "b,in0", "a,out1": "b,in1"},
        "ports": {"in0": "a,in0", "in1": "a,in1", "out0": "b,out0", "out1": "b,out1"},
    }
    for key, change in changes.items():
        if isinstance(change, dict):  # None removes an entry
            change = {
                name: value for name, value in (netlist.get(key, {}) | change).items() if value
            }
        netlist[key] = change
    return netlist


MZI = Circuit(2, [{"coupler": [1, 2]}, {"shifter": 1}, {"coupler": [1, 2]}]).to_dict()


@pytest.mark.parametrize(
    ("name", "dump", "encoding"),
    [
        ("chip.yml", yaml.dump, "utf-8"),
        ("chip.pic.yml", lambda data: yaml.dump(data).replace("\n", "\r\n"), "utf-16"),
        ("chip.JSON", partial(json.dumps, indent="\t"), "utf-8-sig"),
    ],
)
def test_a_file_is_read_as_it_was_saved(tmp_path, name, dump, encoding):
    shared = {"component": "coupler_ideal", "settings": {"coupling": 0.47}}  # an alias, in YAML
    (tmp_path / name).write_bytes(dump(mzi(instances={"a": shared, "b": shared})).encode(encoding))
    for source in (tmp_path / name, str(tmp_path / name)):
        assert Circuit.from_netlist(source).to_dict() == MZI


def test_the_user_names_components_ports_and_positions():
    def coupler_ideal(coupling=0.5):
        """As SAX takes a model for an instance."""

    netlist = mzi(
        instances={"p": "tops", "a": coupler_ideal, "b": partial(coupler_ideal, coupling=0.5)},
        ports={"out0": None, "out1": None, "bar": "b,out0", "cross": "b,out1"},
        placements={"p": {"x": 1, "y": 2}},
    )
    circuit = Circuit.from_netlist(
        netlist,
        components={"tops": "shifter"},
        inputs=["in1", "in0"],
        outputs=["bar", "cross"],
        positions=[(5, 6)],
    )
    assert circuit.elements[1] == {"shifter": 2} and circuit.outputs == [2, 1]
    assert circuit.positions.tolist() == [[5, 6]]


def test_electrical_parts_are_left_out():
    netlist = mzi(
        instances={"pad": "pad", "wire": "wire_straight", "logo": "text"},
        nets=[{"p1": "p,l_e1", "p2": "wire,e1"}, {"p1": "p,l_e1", "p2": "pad,pad"}],
        ports={"e1": "p,r_e2", "input_bias": "pad,e1"},
    )
    assert Circuit.from_netlist(netlist).to_dict() == MZI


def nested(second):
    heater = {"instances": {"s": "straight"}, "ports": {"in0": "s,o1", "out0": "s,o2"}}
    top = {
        "instances": {"second": "coupler", "first": "coupler"},
        "routes": {"bundle": {"links": {"first,out0-1": "second,in1-0"}}},
        "ports": {f"in{k}": f"first,in{k}" for k in (0, 1)}
        | {f"out{k}": f"second,out{k}" for k in (0, 1)},
        "placements": {"first": {"x": 0, "y": 0, "dx": 100}, "second": second},
    }
    cell = mzi(instances={"p": "straight_heater_metal2"}, placements={"p": {"x": 10, "y": 3}})
    return {"coupler": cell, "top_level": top, "straight_heater_metal2": heater}


def test_sub_circuits_are_opened_and_heaters_are_not():
    circuit = Circuit.from_netlist(nested({"x": 50, "y": 0, "rotation": 90, "mirror": True}))
    shifters = [element for element in circuit.elements if "shifter" in element]
    assert shifters == [{"shifter": 1, "channel": 2}, {"shifter": 2, "channel": 1}]
    assert len(circuit.elements) == 6 and circuit.outputs == [2, 1]
    assert np.allclose(circuit.positions, [(53, 10), (110, 3)])


@pytest.mark.parametrize("second", [{"x": "first,o3", "y": 0}, None, {"x": 100, "y": 0}])
def test_placements_that_do_not_tell_the_shifters_apart_are_not_used(second):
    assert Circuit.from_netlist(nested(second)).positions is None


def test_an_array_is_a_shifter_for_each_member():
    links = {"a,out0": "p<1.0>,in0", "a,out1": "p<0.0>,in0", "p,out0": None}
    netlist = mzi(
        instances={"p": {"component": "phase_shifter", "array": {"columns": 2, "rows": 1}}},
        connections=links | {"p<1.0>,out0": "b,in0", "p<0.0>,out0": "b,in1"},
    )
    assert Circuit.from_netlist(netlist).elements[1:3] == ({"shifter": 2}, {"shifter": 1})


def doubling(depth):
    cells = {f"c{n}": {"instances": dict.fromkeys("ab", f"c{n + 1}")} for n in range(depth)}
    return cells | {f"c{depth}": {"instances": {"a": "straight"}}}


RING = mzi(
    instances={"c": "coupler", "d": "mmi2x2"},
    connections={"b,out0": "c,in0", "c,out0": "d,in0", "c,out1": "d,in1", "d,out1": "c,in1"},
    ports={"out0": "d,out0"},
)
FAULTS = {
    "'mzm' of 'p' is not known.*components=": mzi(instances={"p": "mzm"}),
    "'mmi1x2' of 'a' is not known": mzi(instances={"a": "mmi1x2"}),
    "'a,out1' is not connected": mzi(connections={"a,out1": None}),
    "'b,in0' is used twice, for 'p,out0' and for 'a,out1'": mzi(connections={"a,out1": "b,in0"}),
    "'c,in1' from 'd,out1', which lies on a loop": RING,
    "enters 'b' from both sides": mzi(connections={"a,out1": "b,out1"}, ports={"out1": "b,in1"}),
    "'tap' leads to 'c,in1', so list it": mzi(
        instances={"c": "coupler"},
        connections={"b,out0": "c,in0"},
        ports={"out0": "c,out0", "tap": "c,in1"},
    ),
    "leaves at 'tap', which is not one of the outputs": mzi(
        instances={"w": "straight"}, ports={"tap": "b,out1", "out1": "w,o1"}
    ),
    "'a' has coupling = 0.9": mzi(
        instances={"a": {"component": "coupler_ideal", "settings": {"coupling": 0.9}}}
    ),
    "No light reaches the shifter 'q'": mzi(instances={"q": "phase_shifter"}),
    "'p' is a shifter, which has no port 'inn0'": mzi(connections={"a,out0": "p,inn0"}),
    "connects 'pp,in0', which it lacks. Did you mean 'p'": mzi(connections={"a,out0": "pp,in0"}),
    'Write "instance,port"': mzi(nets=[{"p1": "a.out0"}]),
    r"\['out0'\] as outputs. Name as many": mzi(ports={"out1": None}),
    "'p' needs the name of its `component`": mzi(instances={"p": {"settings": {}}}),
    "connections must be a dictionary": mzi(connections=[["a,out0", "p,in0"]]),
    "Give equal ranges": mzi(routes={"r": {"links": {"a,out0-1": "b,in0"}}}),
    "has no `instances`": {"ports": {}},
    "'mzi' holds itself": {"mzi": mzi(instances={"p": "mzi"})},
    "over 100,000 instances": doubling(19),
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_fault_is_named(message):
    with pytest.raises(InputError, match=message):
        Circuit.from_netlist(FAULTS[message])


def test_a_kind_of_component_must_be_known():
    with pytest.raises(InputError, match=r"calls 'tops' a 'heater'\. Give one of shifter, "):
        Circuit.from_netlist(mzi(), components={"tops": "heater"})


def aliases(use):
    return "a0: &a0 {k: 1}\n" + "".join(
        f"a{n + 1}: &a{n + 1} " + use % ", ".join([f"*a{n}"] * 9) + "\n" for n in range(30)
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (aliases("[%s]"), "over 1,000,000 values"),
        (aliases("{<<: [%s]}"), "over 1,000,000 values"),
        ("instances: &self {a: *self}", "over 1,000,000 values"),
        ("[" * 60 + "]" * 60, "50 levels"),
        ("#" * 20_000_001, "over 20 MB"),
        ("instances:\n  a: straight\n  a: coupler\n", "line 3 repeats 'a'"),
        ("instances: {% for n in range(4) %}", "not valid YAML"),
        ("", "has no `instances`"),
    ],
    ids=lambda value: value[:20],
)
def test_a_file_that_is_no_netlist_is_refused(tmp_path, text, message):
    (tmp_path / "chip.yml").write_text(text)
    with pytest.raises(InputError, match=message):
        Circuit.from_netlist(tmp_path / "chip.yml")
