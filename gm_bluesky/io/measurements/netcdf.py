"""What a NetCDF variable's stored numbers mean, by the CF conventions and the NetCDF User Guide."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

_CODING = ("scale_factor", "add_offset", "_FillValue", "missing_value")
# What the library leaves where nothing was written. Bytes have too few values to spare one.
_DEFAULT_FILLS = {
    "i2": -(2**15) + 1,
    "u2": 2**16 - 1,
    "i4": -(2**31) + 1,
    "u4": 2**32 - 1,
    "i8": -(2**63) + 2,
    "u8": 2**64 - 2,
    "f4": 15.0 * 2**119,
    "f8": 15.0 * 2**119,
}


def default_fill(dtype: np.dtype[Any]) -> float | None:
    """The mark of a missing value in a variable that names none."""
    return _DEFAULT_FILLS.get(dtype.str[1:])


def decoded(stored: Any, attributes: Mapping[str, Any], fill: float | None) -> Any:
    """The values, with NaN for each that is missing. `fill` stands in for a ``_FillValue``.

    xarray unpacks and masks. It applies neither default fill values nor valid ranges.
    """
    if stored.dtype.kind not in "iuf":
        return stored
    values = stored = stored.astype(stored.dtype.newbyteorder("="), copy=False)
    coding = {key: _number(attributes[key]) for key in _CODING if key in attributes}
    for key in coding.keys() & _CODING[2:] if stored.dtype.kind == "f" else ():
        coding[key] = coding[key].astype(stored.dtype)  # -999.9 depends on its precision.
    flag = np.squeeze(attributes.get("_Unsigned", "")).astype(str)
    if is_unsigned := stored.dtype.kind == "i" and str(flag).lower() == "true":
        coding["_Unsigned"] = "true"
    if coding:
        import xarray

        packed = xarray.Dataset({"v": ([f"d{n}" for n in range(stored.ndim)], stored, coding)})
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", xarray.SerializationWarning)  # of several marks
            values = xarray.decode_cf(packed)["v"].to_numpy()
    missing = np.zeros(stored.shape, bool)
    if fill is not None and "_FillValue" not in coding and not is_unsigned:
        missing |= stored == fill
    ends = attributes.get("valid_range", [attributes.get(f"valid_{end}") for end in ("min", "max")])
    for end, is_beyond in zip(ends, (np.less, np.greater), strict=True):
        if end is not None:
            # A range is of the stored numbers, unless it has the type of the unpacked ones.
            limit = np.asarray(_number(end))
            judged = values if limit.dtype.kind == "f" != stored.dtype.kind else stored
            if is_unsigned and judged is stored:
                judged, limit = (each.astype(f"u{stored.itemsize}") for each in (stored, limit))
            missing |= is_beyond(
                judged, limit.astype(float if judged.dtype.kind != "f" else judged.dtype)
            )
    return np.where(missing, np.nan, values) if missing.any() else values


def _number(attribute: Any) -> Any:
    """HDF5 gives a number as an array of one, and some programs write it as text."""
    value = np.squeeze(attribute)
    return (value if value.dtype.kind in "iuf" else value.astype(float))[()]
