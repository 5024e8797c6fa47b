"""A nested sweep that is saved as a grid: a row for each point, or a refusal that says why."""

import h5py
import numpy as np
import pytest
import xarray as xr

from gm_bluesky import InputError
from gm_bluesky.catalog import read_measurements
from tests.io.labs import POWERS, VOLTS, read
from tests.io.test_formats import save_h5, save_mat, save_mat_73, save_npz

A, B = np.linspace(0, 4, 5), np.linspace(1, 7, 7)
MESH = np.stack(np.meshgrid(A, B, indexing="ij"), -1)
LIGHT = np.random.default_rng(0).uniform(1, 2, (5, 7, 2)).round(4)
P1, P2 = LIGHT[..., 0], LIGHT[..., 1]


def assert_grid(data, ports=2, volts=MESH, light=LIGHT):
    """Each point keeps its own powers, in whichever order the points are."""
    found, expected = np.hstack([data.volts, data.powers]), np.dstack([volts, light[..., :ports]])
    assert sorted(found.tolist()) == sorted(expected.reshape(-1, 2 + ports).tolist())
    assert "grid" in " ".join(data.warnings)


@pytest.fixture(params=[save_npz, save_mat, save_h5, save_mat_73])
def arrays(request, tmp_path):
    def read(content, **options):
        request.param(tmp_path / "data", content)
        return read_measurements(tmp_path / "data", **options)

    return read


GRIDS = {
    "a variable a detector": ({"V1": A, "V2": B, "P1": P1, "P2": P2}, 2),
    "transposed": ({"V1": A, "V2": B, "P1": P1.T, "P2": P2.T}, 2),
    "detectors last": ({"heater1": A, "heater2": B, "powers": LIGHT}, 2),
    "detectors first": ({"V1": A, "V2": B, "powers": LIGHT.transpose(2, 0, 1)}, 2),
    "one detector": ({"heater_left": A, "heater_right": B, "power": P1}, 1),
    "meshgrid": ({"V1": MESH[..., 0], "V2": MESH[..., 1], "P1": P1, "P2": P2}, 2),
    "meshgrid and detectors": ({"V1": MESH[..., 0], "V2": MESH[..., 1], "P": LIGHT}, 2),
    "stacked": ({"volts": MESH, "powers": LIGHT}, 2),
    "stacked first": ({"volts": MESH.transpose(2, 0, 1), "power": P1}, 1),
}


@pytest.mark.parametrize("case", GRIDS)
def test_grids_without_named_axes(arrays, case):
    assert_grid(arrays(GRIDS[case][0]), GRIDS[case][1])


def test_axes_of_one_length_are_named_in_order(arrays):
    content = {"V1": A, "V2": B[:5], "P1": P1[:, :5].T}
    with pytest.raises(InputError, match=r"does not say which is which.*--volts V1,V2"):
        arrays(content)
    assert_grid(arrays(content, volts="V2,V1"), 1, MESH[:, :5, ::-1], LIGHT[:, :5])


@pytest.mark.parametrize("content", [{"V": A, "wavelength": B, "P": P1}, {"V": A, "P": P1[:, :5]}])
def test_a_second_sweep_is_not_taken_for_ports(arrays, content):
    with pytest.raises(InputError, match="is a grid, and its axis 2 is not known"):
        arrays(content)


def test_a_setting_of_each_port_is_no_axis(arrays):
    assert arrays({"V": A, "bias": B[:2], "P": P1[:, :2]}).powers.tolist() == P1[:, :2].tolist()


def test_what_else_a_grid_holds_is_left_out(tmp_path):
    axes = {"V1": A, "V2": B}
    power = xr.DataArray(np.dstack([P2, P1 + P2, P1]), axes | {"port": ["PD2", "ref", "PD1"]})
    xr.Dataset({"power": power, "heater_current": (list(axes), P2)}).to_netcdf(tmp_path / "a.nc")
    assert_grid(read_measurements(tmp_path / "a.nc"))
    xr.DataArray(P1, axes).to_netcdf(tmp_path / "nameless.nc")
    assert_grid(read_measurements(tmp_path / "nameless.nc"), 1)


def test_two_tables_of_voltages_are_no_grid(arrays):
    content = {"V1": VOLTS[:, :2], "V2": VOLTS[:, 2:], "P": POWERS[:, :2]}
    np.testing.assert_array_equal(arrays(content, volts="V1,V2").volts, VOLTS)


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
@pytest.mark.parametrize("axes", [("dac_ch1", "dac_ch2"), ("left", "right"), ("x", "y")])
def test_xarray_grids(tmp_path, engine, axes):
    def read(data):
        data.to_netcdf(tmp_path / "a.nc", engine=engine)
        return read_measurements(tmp_path / "a.nc")

    steps = {axis: (axis, at[:5], {"units": "V"}) for axis, at in zip(axes, (A, B), strict=True)}
    square = 2, MESH[:, :5], LIGHT[:, :5]
    each = {"pd1": (axes, P1[:, :5]), "pd2": (axes[::-1], P2[:, :5].T)}
    assert_grid(read(xr.Dataset(each, steps)), *square)
    for ports in ({}, {"port": [1, 2]}, {"port": ["bar", "cross"]}):
        data = xr.Dataset({"power": ((*axes, "port"), LIGHT[:, :5])}, steps | ports)
        assert_grid(read(data.transpose(axes[1], "port", axes[0])), *square)
    with pytest.raises(InputError, match="axis wavelength is not known"):
        read(data.rename(port="wavelength").assign_coords(wavelength=[1540, 1550]))
    assert read(data.where(data[axes[0]] < 3)).dropped == {"all NaN": 10}


def test_nexus_axes(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        group = file.create_group("entry/data")
        group.update(V1=A, V2=B[:5], counts=P1[:, :5].T)
        group.attrs.update(signal="counts", axes=["V2", "V1"])
    assert_grid(read_measurements(tmp_path / "a.h5"), 1, MESH[:, :5], LIGHT[:, :5])


def test_a_grid_is_measured_before_it_is_laid_out(tmp_path):
    save_npz(tmp_path / "a", GRIDS["transposed"][0])
    with pytest.raises(InputError, match="over 139 values"):
        read_measurements(tmp_path / "a", max_values=139)


def test_a_matrix_in_a_sheet(tmp_path):
    body = "".join(f"\n{','.join(map(str, row))}" for row in np.c_[A, P1].tolist())
    text = f"Powers in mW\nV1 (V)\\V2 (V),{','.join(map(str, B))}{body}"
    for content in (text, text.replace(",", ";").replace(".", ",")):
        assert_grid(data := read(tmp_path, content), 1)
        assert (data.volt_unit, data.power_unit) == ("V", "mW")
    with pytest.raises(InputError, match=r"write V1\\V2 in the corner"):
        read(tmp_path, f"V1,1,2,3,4,5,6,7{body}")
    assert read(tmp_path, f"V1,1,2,3,4,5,6,7{body}", powers="col2-8").powers.tolist() == P1.tolist()
