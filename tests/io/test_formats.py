"""Workbooks and files of arrays: the same readings, within the same limits, and no pickle."""

import pickle
import zipfile
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pytest
import scipy.io

from gm_bluesky import InputError
from gm_bluesky.catalog import read_measurements
from tests.io.labs import DBM, HEADER, POWERS, VOLTS, assert_same

NAMES = HEADER.split(",")
BOTH = np.hstack([VOLTS, POWERS])


def save_npz(path, arrays):
    with path.open("wb") as file:
        np.savez_compressed(file, **arrays)


def save_mat(path, arrays):
    nested = {}
    for name, value in arrays.items():
        group, _, key = name.rpartition("/")
        (nested.setdefault(group, {}) if group else nested)[key] = value
    scipy.io.savemat(path, nested, appendmat=False, do_compression=True)


def save_h5(path, arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


def save_mat_73(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in arrays.items():
            is_text = np.asarray(value).dtype.kind == "U"
            codes = is_text and [[*map(ord, text)] for text in np.atleast_1d(value)]
            file[name] = np.atleast_2d(codes or value).T
            file[name].attrs["MATLAB_class"] = np.bytes_("char" if is_text else "double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


@pytest.fixture(params=[save_npz, save_mat, save_h5, save_mat_73])
def read(request, tmp_path):
    def read(arrays, **options):
        request.param(tmp_path / "data", arrays)
        return read_measurements(tmp_path / "data", **options)

    return read


ARRAYS = {
    "plain": ({"volts": VOLTS, "powers": POWERS}, {}),
    "transposed": ({"V": VOLTS.T, "P": POWERS.T, "gains": np.ones(4)}, {}),
    "one transposed": ({"voltages": VOLTS, "intensities": POWERS.T}, {}),
    "a column each": (dict(zip(NAMES, BOTH.T, strict=True)) | {"t": np.arange(40.0)}, {}),
    "in a group": ({"power_scan/heaters": VOLTS, "power_scan/pd": POWERS, "n": 40}, {}),
    "beside an image": ({"volts": VOLTS, "powers": POWERS, "frame": np.ones((90, 70))}, {}),
    "unit in the name": ({"volts_V": VOLTS, "power_dBm": DBM}, {}),
    "unit beside": ({"volts": VOLTS, "powers": DBM, "power_unit": "dBm", "volt_unit": "V"}, {}),
    "unit of the file": ({"volts": VOLTS, "powers": DBM, "units": "dBm"}, {}),
    "a unit each": (
        {"V": VOLTS, "P": POWERS * [1, 1e3, 1, 1], "P_units": ["mW", "uW", "mW", "mW"]},
        {},
    ),
    "named columns": ({"data": BOTH, "columns": NAMES}, {}),
    "by number": ({"data": BOTH}, {"volts": "1-4", "powers": "5-8"}),
    "by name": ({"a": VOLTS, "b": POWERS, "c": DBM}, {"volts": "a", "powers": "B"}),
    "empty rows": (
        {"V": np.vstack([VOLTS, VOLTS * np.nan]), "P": np.vstack([POWERS, POWERS * np.nan])},
        {},
    ),
}


@pytest.mark.parametrize("case", ARRAYS)
def test_arrays(read, case):
    arrays, options = ARRAYS[case]
    assert_same(read(arrays, **options))


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"powers": POWERS}, "has no voltages"),
        ({"volts": VOLTS, "powers": POWERS[:30]}, r"powers \(30, 4\)"),
        ({"volts": VOLTS, "powers": POWERS[:, :3].repeat(2, axis=0)}, r"volts \(40, 4\)"),
        ({"a": VOLTS, "b": POWERS}, "Its arrays are: a, b"),
        ({"one/V": VOLTS, "one/P": POWERS, "two/V": VOLTS, "two/P": POWERS}, "Choose with --volts"),
        ({"V": VOLTS, "P": np.where(POWERS[2, 1] == POWERS, np.nan, POWERS)}, "reading 3 of P_2"),
        ({"V": VOLTS, "P": POWERS * 1j}, "complex"),
    ],
    ids=range(7),
)
def test_arrays_that_are_refused(read, arrays, message):
    with pytest.raises(InputError, match=message):
        read(arrays)


def test_few_readings_of_many_ports_keep_their_rows(tmp_path):
    wide = np.random.default_rng(0).uniform(1, 2, (34, 64))
    save_npz(tmp_path / "a", {"volts": wide, "powers": wide})
    assert read_measurements(tmp_path / "a").volts.shape == (34, 64)


def test_records_and_attributes(tmp_path):
    np.save(tmp_path / "a.npy", np.rec.fromarrays(BOTH.T, names=NAMES))
    assert_same(read_measurements(tmp_path / "a.npy"))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update(volts=VOLTS, powers=DBM, laser=DBM[:, 0])
        file["powers"].attrs["units"], file["laser"].attrs["units"] = "dBm", "uW"
    data = read_measurements(tmp_path / "a.h5")
    assert_same(data)
    assert (data.format, data.left_out) == ("HDF5", ["laser"])


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_nothing_is_unpickled(tmp_path):
    trap = Trap(tmp_path / "sprung")
    save_npz(tmp_path / "a", {"volts": VOLTS, "powers": np.array([trap] * 40)})
    (tmp_path / "b").write_bytes(pickle.dumps(trap))
    for name in "ab":
        with pytest.raises(InputError, match="pickle"):
            read_measurements(tmp_path / name)
    save_npz(tmp_path / "c", {"volts": VOLTS, "powers": POWERS, "settings": np.array(trap)})
    assert_same(read_measurements(tmp_path / "c"))
    assert not trap.path.exists()


def test_an_hdf5_file_makes_no_other_file_be_read(tmp_path):
    save_h5(tmp_path / "other.h5", {"powers": POWERS})
    POWERS.tofile(tmp_path / "raw")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update(volts=VOLTS, powers=h5py.ExternalLink(tmp_path / "other.h5", "powers"))
        file.create_dataset("pd", (40, 4), float, external=[(tmp_path / "raw", 0, POWERS.nbytes)])
    with pytest.raises(InputError, match="has no powers"):
        read_measurements(tmp_path / "a.h5")


def test_sizes_are_checked_before_unpacking(tmp_path, monkeypatch):
    """The first two files declare arrays that no memory holds."""
    with h5py.File(tmp_path / "a", "w") as file:
        for name in ("volts", "powers"):
            file.create_dataset(name, (10**11, 4), float, chunks=(100, 4))
    with zipfile.ZipFile(tmp_path / "b", "w") as archive:
        for name in ("volts", "powers"):
            with archive.open(f"{name}.npy", "w") as member:
                header = {"descr": "<f8", "fortran_order": False, "shape": (10**11, 4)}
                np.lib.format.write_array_header_1_0(member, header)
    for name in "ab":
        with pytest.raises(InputError, match="over 1,000 values"):
            read_measurements(tmp_path / name, max_values=1000)
    save_mat(tmp_path / "c", {"scan/volts": np.zeros((1000, 4))})
    save_book(tmp_path / "d", {"Data": [NAMES, *BOTH.tolist()]})
    monkeypatch.setattr(scipy.io, "loadmat", None)
    monkeypatch.setattr(openpyxl, "load_workbook", None)
    with pytest.raises(InputError, match="over 100 values"):
        read_measurements(tmp_path / "d", max_values=100)
    monkeypatch.setattr("gm_bluesky.io.measurements.table.LARGEST_BYTES", 10_000)
    for name in "abcd":
        with pytest.raises(InputError, match="unpacks to over"):
            read_measurements(tmp_path / name)


def save_book(path, sheets, number_format=None):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
        for row in page["E2:H41"] if number_format else ():
            for cell in row:
                cell.number_format = number_format
    book.save(path)


def test_a_workbook(tmp_path):
    path, dbm = tmp_path / "a.xlsx", np.hstack([VOLTS, DBM]).tolist()
    table = [["Chip 7"], [], *([None, *row] for row in [NAMES, *BOTH.tolist()])]
    save_book(path, {"Notes": [["Laser", 1550]], "Monday": table, "In dBm": [NAMES, *dbm]})
    data = read_measurements(path)
    assert_same(data)
    assert (data.sheet, "--sheet" in data.warnings[0]) == ("Monday", True)
    assert_same(read_measurements(path, sheet="in dbm"))
    with pytest.raises(InputError, match="Its sheets are: Sheet, Notes"):
        read_measurements(path, sheet="Tuesday")
    save_book(path, {"Data": [NAMES, *dbm]}, '0.00" dBm"')
    assert_same(read_measurements(path))


@pytest.mark.parametrize("save", [save_npz, save_mat, save_h5, save_book])
def test_a_file_that_is_cut_short(tmp_path, save):
    save(tmp_path / "a", {"volts": VOLTS.tolist(), "powers": POWERS.tolist()})
    (tmp_path / "a").write_bytes((tmp_path / "a").read_bytes()[:-300])
    with pytest.raises(InputError, match="cannot be read"):
        read_measurements(tmp_path / "a")
