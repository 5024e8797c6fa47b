"""Bring the columns of one role into one linear unit, or say why that would be a guess."""

import re
from collections import Counter
from dataclasses import replace

import numpy as np

from gm_bluesky._util.arrays import Floats
from gm_bluesky.errors import InputError
from gm_bluesky.io.measurements.columns import listed
from gm_bluesky.io.measurements.remarks import read_remarks
from gm_bluesky.io.measurements.table import Request, Table
from gm_bluesky.io.units import Unit, split_unit, unit_of

# Tuned: halfway, in decades, between equal columns and a prefix's factor of 1,000.
_FAR_APART = 30
_FEW_ROWS = 8  # say nothing about the level or the shape of a column
_WIDEST_DECIBELS = 200
# Tuned. Interference is skewed to the bright side, by +0.8 at four ports; its logarithm by -1.
_CLEAR_SKEW = 0.3
_LOGARITHM = re.compile(r"dB|(?i:dbm|(?<![a-z])(db|decibel|log(10|\b|_)|ln\b))")
_OVERLOAD = 9e37  # SCPI instruments write 9.9E37 for a reading out of range


def in_one_unit(
    request: Request, table: Table, role: str, warnings: list[str]
) -> tuple[Floats, str, list[str]]:
    """Return a role's values, their unit, and the unit that each column had in the file."""
    columns: list[int] = getattr(table.choice, role)
    values = table.values[:, [table.choice.both.index(index) for index in columns]]
    names = [table.names[index] for index in columns]
    stated = [table.units.get(index, "") for index in columns]
    path = request.path
    if (over := np.abs(values) > _OVERLOAD).any():
        row, column = np.argwhere(over)[0]
        raise InputError(
            f"{path}: reading {row + 1} of {names[column]} is {values[row, column]:g}, an "
            "instrument's mark for an overload. Delete that reading."
        )
    mentioned: set[float] = set()
    if role == "powers":
        stated, mentioned = _power_units(request, table, names, stated, values, warnings)
    units = [_unit(name, text) for name, text in zip(names, stated, strict=True)]
    _refuse_unconvertible(request, role, names, stated, units)
    target = None
    if known := [unit.linear for unit in units if unit]:
        counts = Counter(unit.scale for unit in known)
        target = max(known, key=lambda u: (role == "volts" and u.scale == 1, counts[u.scale]))
        for column, unit in enumerate(units):
            values[:, column] = (unit or target).convert(values[:, column], target)
    if not np.isfinite(values).all():
        raise InputError(f"{path}: its {role} are too large to be decibels. Correct their unit.")
    labels = {re.sub(r"\d+", "#", split_unit(name)[0].casefold()) for name in names}
    scales = {
        unit.scale if unit else text.casefold() for text, unit in zip(stated, units, strict=True)
    }
    in_doubt = len(mentioned) > 1 or len(scales) > 1 or 1 < len(labels) < len(names)
    _compare_levels(request, role, names, values, in_doubt, warnings)
    if target and not all(units):
        bare = [name for name, unit in zip(names, units, strict=True) if not unit]
        warnings.append(f"{listed(bare)}: no known unit, so taken to be in {target.text}.")
    return values, target.text if target else max(stated, key=stated.count), stated


def _unit(name: str, text: str) -> Unit | None:
    unit = unit_of(text)
    is_loss = re.search(r"(?i)loss|attenuation|(?<![a-z])il(?![a-z])", name)
    return replace(unit, decade=-unit.decade) if unit and unit.decade and is_loss else unit


def _refuse_unconvertible(
    request: Request, role: str, names: list[str], stated: list[str], units: list[Unit | None]
) -> None:
    path = request.path
    for name, text, unit in zip(names, stated, units, strict=True):
        is_undone = bool(unit and unit.decade and unit.kind != "?" and role == "powers")
        if not is_undone and ((unit and unit.decade) or _LOGARITHM.search(f"{name} {text}")):
            raise InputError(
                f"{path}: {name} is in decibels or another logarithm that cannot be undone here. "
                "Convert it to a linear unit."
            )
    kinds = {unit.kind for unit in units if unit}
    has_decibels = any(unit.decade for unit in units if unit)
    unknown = {text.casefold() for text, unit in zip(stated, units, strict=True) if not unit}
    is_scaled = len(kinds) + len(unknown) > 1 and any(re.search(r"[\d%]", t) for t in unknown)
    if len(kinds) > 1 or (has_decibels and unknown) or is_scaled:
        examples = {
            text or "none": name for name, text in zip(names[::-1], stated[::-1], strict=True)
        }
        found = " and ".join(f"{text} ({name})" for text, name in sorted(examples.items())[:4])
        raise InputError(f"{path} mixes the units {found}. Convert the columns to one.")


def _compare_levels(
    request: Request,
    role: str,
    names: list[str],
    values: Floats,
    in_doubt: bool,
    warnings: list[str],
) -> None:
    """Catch a column in another unit that the file does not state, or not in a known way."""
    if len(values) < _FEW_ROWS:
        return
    levels = np.abs(values).mean(axis=0)
    if role == "powers":
        swings = values.std(axis=0) / np.where(levels > 0, levels, 1)
        steady = swings < np.median(swings) / _FAR_APART * 3
        if flat := [name for name, is_flat in zip(names, steady, strict=True) if is_flat]:
            warnings.append(
                f"{listed(flat)}: nearly constant. Leave out a reference or an unused detector "
                "with --powers."
            )
    lit = np.flatnonzero(levels)
    if len(lit) and levels.max() > _FAR_APART * levels[lit].min():
        high, low = levels.argmax(), lit[levels[lit].argmin()]
        fault = f"{names[high]} is {levels[high] / levels[low]:,.0f} times as large as {names[low]}"
        fix = "Give each column its right unit in its heading, as in P1 (mW) or V1 (V)."
        if in_doubt:
            raise InputError(f"{request.path} seems to mix units: {fault}. {fix}")
        if role == "powers":
            warnings.append(f"{fault}. If their units differ, the power fractions are wrong. {fix}")


def _power_units(
    request: Request,
    table: Table,
    names: list[str],
    stated: list[str],
    values: Floats,
    warnings: list[str],
) -> tuple[list[str], set[float]]:
    """Fill in units from `readout` or from the text around the table.

    Also return the scales of the linear units which that text gives.
    """
    units = [unit_of(text) for text in stated]
    is_own = names[0].casefold().startswith("gm_powers")  # always linear, whatever was read
    if request.readout == "dB" and not is_own:
        if linear := next((unit for unit in units if unit and not unit.decade), None):
            raise InputError(f"{request.path} is in {linear.text}, so leave out --readout dB.")
        return [unit.text if unit else "dB" for unit in units], set()
    if all(units) or is_own:
        return stated, set()
    said = read_remarks(table.remarks, names)
    filled = [
        text if unit_of(text) else said.own.get(name, text)
        for name, text in zip(names, stated, strict=True)
    ]
    bare = values[:, [not unit_of(text) for text in filled]]
    if not bare.size:
        return filled, set()
    is_open = request.readout is None  # or the user has said that they are not decibels
    general = {unit: text for unit, text in said.general.items() if is_open or not unit.decade}
    levels = [text for unit, text in general.items() if unit.decade]
    skew, in_range = _skew(bare), np.abs(bare).max() < _WIDEST_DECIBELS
    may_be_levels = in_range and (np.median(bare) < 0 or skew < _CLEAR_SKEW)
    look_like_levels = is_open and in_range and (np.median(bare) < 0 or skew < -_CLEAR_SKEW)
    if len({replace(unit, text="") for unit in general}) == 1 and (may_be_levels or not levels):
        unit, remark = next(iter(general.items()))
        if unit.decade:
            warnings.append(f"The powers are taken to be in {unit.text}: the file says {remark!r}.")
        return [text if unit_of(text) else unit.text for text in filled], set()
    vague = said.vague if is_open else []
    if doubts := levels + vague * bool(may_be_levels) + said.of_others * bool(look_like_levels):
        raise InputError(
            f"{request.path} says {doubts[0]!r}, which may mean that its powers are in decibels. "
            "Give --readout dB if they are, or --readout power if they are not."
        )
    if vague:
        warnings.append(f"The powers are taken to be linear, though the file says {vague[0]!r}.")
    elif look_like_levels and len(bare) >= _FEW_ROWS:
        warnings.append("The powers look like decibels. If they are, give --readout dB.")
    return filled, said.scales


def _skew(values: Floats) -> float:
    spread = values.std(axis=0)
    if len(values) < _FEW_ROWS or not spread.any():
        return 0.0
    return float((((values - values.mean(axis=0))[:, spread > 0] / spread[spread > 0]) ** 3).mean())
