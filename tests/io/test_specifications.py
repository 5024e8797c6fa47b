"""NetCDF, MATLAB and LabVIEW files, with what their makers' specifications allow."""

import h5py
import numpy as np
import pytest
import scipy.io
import xarray as xr

from gm_bluesky import InputError
from gm_bluesky.catalog import read_measurements
from tests.io.labs import DBM, HEADER, POWERS, VOLTS, assert_same, read, rows

NAMES, BOTH = HEADER.split(","), np.hstack([VOLTS, POWERS])
CODES = (POWERS * 100).astype("u2")


@pytest.fixture(params=["h5netcdf", "scipy"])
def netcdf(request, tmp_path):
    def read(stored, **attributes):
        data = stored
        if not isinstance(stored, xr.Dataset):
            light = ("reading", "port"), stored, attributes
            data = xr.Dataset({"volts": (("reading", "mirror"), VOLTS), "powers": light})
            if "_FillValue" not in attributes:
                data["powers"].encoding["_FillValue"] = None
        data.to_netcdf(tmp_path / "a.nc", engine=request.param)
        return read_measurements(tmp_path / "a.nc")

    return read


def test_packed_values(netcdf):
    data = netcdf((CODES // 2).astype("i2"), scale_factor=0.02, add_offset=-1.0, units="mW")
    np.testing.assert_allclose(data.powers, CODES // 2 * 0.02 - 1)
    assert (data.power_unit, data.left_out) == ("mW", [])
    assert CODES.max() > 2**15
    whole = np.array([0, -2], "i2")
    assert np.array_equal(
        netcdf(CODES.view("i2"), _Unsigned="true", valid_range=whole).powers, CODES
    )


@pytest.mark.parametrize(
    ("kind", "mark", "attributes"),
    [
        ("f8", -1, {"_FillValue": -1.0}),
        ("f8", -2, {"missing_value": [-1.0, -2.0]}),
        ("f4", -999.9, {"missing_value": -999.9}),
        ("f8", -999, {"missing_value": "-999"}),
        ("f4", 9.969209968386869e36, {}),
        ("i2", -32767, {"scale_factor": 0.5}),
        ("i2", 999, {"scale_factor": 0.5, "valid_range": np.array([0, 500], "i2")}),
        ("i2", 999, {"scale_factor": 0.5, "valid_max": 250.0}),
        ("f8", -1, {"valid_min": 0}),
    ],
)
def test_a_missing_value_is_no_reading(netcdf, kind, mark, attributes):
    stored = POWERS.astype(kind)
    scale = attributes.get("scale_factor", 1)
    np.testing.assert_allclose(netcdf(stored, **attributes).powers, stored * scale)
    stored[7, 2] = mark
    with pytest.raises(InputError, match="reading 8 of powers_3 is missing"):
        netcdf(stored, **attributes)


def test_columns_named_by_a_coordinate(netcdf):
    names = np.array(NAMES, "S")[::-1]
    assert_same(netcdf(xr.Dataset({"data": (("n", "k"), BOTH[:, ::-1])}, {"k": names})))


def test_rows_that_hdf5_filled_are_dropped(tmp_path):
    with h5py.File(tmp_path / "a", "w") as file:
        for name, values in {"volts": VOLTS, "powers": POWERS}.items():
            file.create_dataset(name, (50, 4), float, fillvalue=-999)[:40] = values
    assert_same(read_measurements(tmp_path / "a"))


class Structs(dict):
    """An array of structs, as a list of values for each field."""


def save_73(path, variables):
    def put(group, name, value, is_field=False):
        if isinstance(value, dict):
            node, kind = group.create_group(name), "struct"
            for key, item in value.items():
                put(node, key, item, isinstance(value, Structs))
        elif isinstance(value, list):
            places = [[put(refs, str(len(refs)), item).ref] for item in value]
            node, kind = group.create_dataset(name, data=places, dtype=h5py.ref_dtype), "cell"
        elif isinstance(value, str):
            codes = np.array([[ord(letter)] for letter in value] or [0, 0], "u2")
            node, kind = group.create_dataset(name, data=codes), "char"
            node.attrs.update({} if value else {"MATLAB_empty": 1})
        else:
            node, kind = group.create_dataset(name, data=np.atleast_2d(value).T), "double"
        node.attrs.update({} if is_field else {"MATLAB_class": np.bytes_(kind)})
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        refs = file.create_group("#refs#")
        for name, value in variables.items():
            put(file, name, value)


def save_7(path, variables):
    def plain(value):
        if isinstance(value, Structs):
            kinds = [(key, object) for key in value]
            return np.array(list(zip(*value.values(), strict=True)), kinds)
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items()}
        return np.fromiter(value, object) if isinstance(value, list) else value

    scipy.io.savemat(path, plain(variables))


@pytest.mark.parametrize("save", [save_7, save_73])
@pytest.mark.parametrize(
    "variables",
    [
        {"data": BOTH, "columns": NAMES},
        {"scan": {"data": BOTH, "names": NAMES, "notes": ["", "chip 7"], "none": ""}},
        {"volts": VOLTS, "powers": DBM, "power_units": ["dBm"] * 4},
        {"volts": list(VOLTS.T), "powers": list(POWERS.T), "mixed": ["a", 1.0]},
        {"scan": Structs(volts=list(VOLTS), powers=list(POWERS))},
    ],
    ids=range(5),
)
def test_matlab_cells_and_structs(tmp_path, save, variables):
    save(tmp_path / "a.mat", variables)
    assert_same(read_measurements(tmp_path / "a.mat"))


def test_complex_numbers_of_matlab_are_not_two_ports(tmp_path):
    pairs = np.rec.fromarrays(POWERS.T[:2], names=["real", "imag"])
    save_73(tmp_path / "a.mat", {"V": VOLTS[:, 0], "P": pairs})
    with pytest.raises(InputError, match="complex"):
        read_measurements(tmp_path / "a.mat")


SPECIAL = '***Start_Special***\nPacket_Notes\n1,2,3,4,5,6,7,8,9\n"\n***End_Special***\n'


def lvm(x_columns="One", count=40, segments=1, names=NAMES, unit="dBm", step="1.0"):
    """A file with commas between its cells, of which each segment has `count` readings."""
    gap = ",," if x_columns == "Multi" else ","
    text = (
        "LabVIEW Measurement,\nWriter_Version,2\nSeparator,Comma\nDecimal_Separator,.\n"
        f'X_Columns,{x_columns}\nDescription,"Chip 7\\2C 3 inch\n***End_of_Header***,\n,\n'
    )
    tags = {
        "Samples": [str(count)] * 8,
        "Y_Unit_Label": ["Volts"] * 4 + [unit] * 4,
        "X_Dimension": ["Time"] * 8,
        "X0": ["0.0E+0"] * 8,
        "Delta_X": ["1.0"] * 7 + [step],
    }
    for part in (slice(n * count, (n + 1) * count) for n in range(segments)):
        text += f"{SPECIAL}Channels,8\n"
        text += "".join(f"{tag},{gap.join(cells)},\n" for tag, cells in tags.items())
        text += f"***End_of_Header***,\nX_Value,{(',X_Value' * len(gap[1:]) + ',').join(names)}"
        each = {"No": "{}", "One": "{}", "Multi": "0.5,{}"}[x_columns]
        lead = {"No": ",", "One": "{}.5,", "Multi": ""}[x_columns]
        text += ",Comment\n" + rows(DBM[part], VOLTS[part], lead, each=each)[:-1] + ',"ok\n,\n'
    return text


@pytest.mark.parametrize("x_columns", ["No", "One", "Multi"])
@pytest.mark.parametrize(("count", "segments"), [(40, 1), (3, 1), (1, 40), (20, 2)])
@pytest.mark.parametrize(("separator", "mark"), [",.", "\t.", "\t,"])
def test_labview(tmp_path, x_columns, count, segments, separator, mark):
    text = lvm(x_columns, count, segments).replace(",", separator).replace(".", mark)
    data = read(tmp_path, text)
    np.testing.assert_allclose(np.hstack([data.volts, data.powers]), BOTH[: count * segments])
    assert (data.volt_columns, data.power_unit, data.warnings) == (NAMES[:4], "mW", [])


def test_labview_files_that_were_joined(tmp_path):
    data = read(tmp_path, lvm() * 2, volts="V1", powers="P1")
    assert data.volts[:, 0].tolist() == VOLTS[:, 0].tolist() * 2


def test_unknown_units_of_labview_are_not_the_header(tmp_path):
    data = read(tmp_path, lvm(unit="g").replace("Volts", "N"), volts="2-5", powers="6-9")
    assert data.volt_columns + data.power_columns == NAMES


def test_labview_escapes(tmp_path):
    names = [f"{name}\\2C chip" for name in NAMES]
    assert read(tmp_path, lvm(names=names)).volt_columns[0] == "V1, chip"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (lvm() + lvm(unit="mW").partition(",\n,\n")[2], "other channels or units"),
        (lvm() + lvm(names=NAMES[::-1]).partition(",\n,\n")[2], "other channels or units"),
        (lvm(step="2.0"), "different rates"),
        (lvm().replace(".", ","), "commas both between and within"),
        (lvm().replace("***End_Special***", ""), "line 9: this special block has no end"),
    ],
    ids=range(5),
)
def test_labview_files_that_are_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)


@pytest.mark.parametrize(
    ("start", "name"), [(b"PAR1", "Parquet"), (b"TDSm", "TDMS"), (b"CDF\x05", "CDF-5")]
)
def test_a_format_that_is_not_read_is_named(tmp_path, start, name):
    (tmp_path / "a").write_bytes(start + bytes(99))
    with pytest.raises(InputError, match=f"{name}.* not read. Save it as"):
        read_measurements(tmp_path / "a")
