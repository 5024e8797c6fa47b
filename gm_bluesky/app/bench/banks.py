"""Gives the banks their settings, which depend on the kind of actuator and of readout."""

import numpy as np

from gm_bluesky.app.bench.tables import BurstTiming, Detectors, Mirrors
from gm_bluesky.devices import Burst, MirrorBank, PhotodiodeBank
from gm_bluesky.devices.drivers import Inputs, Outputs, Timing
from gm_bluesky.devices.transmitter import Transmitter
from gm_bluesky.errors import InputError
from gm_bluesky.model.actuators import ACTUATORS, DEFAULT_ACTUATOR
from gm_bluesky.model.heat import PowerCap
from gm_bluesky.model.readouts import DEFAULT_READOUT
from gm_bluesky.search.approach import APPROACHES
from gm_bluesky.search.options import SearchOptions

_HEATER_KEYS = ("drive", "resistance", "max_power")
_LARGEST_DB = 300  # far beyond any meter, and still a finite power


def mirror_bank(table: Mirrors, driver: Outputs) -> MirrorBank:
    size = len(driver.sources)
    kind = ACTUATORS[actuator := table.actuator or DEFAULT_ACTUATOR]
    if APPROACHES[table.approach or SearchOptions.approach].probes.wipes and not kind.memory:
        raise InputError(
            f'mirrors.approach resets the hysteresis, and actuator = "{kind.name}" has none. '
            "Remove it."
        )
    given = [key for key in _HEATER_KEYS if key in table.model_fields_set]
    if given and not kind.heats:
        raise InputError(f'mirrors.{given[0]} goes only with actuator = "heater". Add that.')
    if (table.bounds(size)[0] < kind.least_drive).any():
        raise InputError(
            "mirrors.limits go below 0, where a heater only warms up again. Start them at 0."
        )
    return MirrorBank(
        driver,
        limits=table.bounds(size),
        power_cap=_power_cap(table, size),
        actuator=actuator,
        units="A" if table.drive == "current" else "V",
        **table.model_dump(include={"settle_time", "max_step", "step_time"}),
    )


def _power_cap(table: Mirrors, size: int) -> PowerCap | None:
    ohms = table.each("resistance", size)
    if table.max_power is None:
        return None
    if ohms is None:
        raise InputError("mirrors.max_power needs the heaters' resistance, in ohms. Add it.")
    cap = PowerCap(ohms if table.drive == "current" else 1 / ohms, table.max_power)
    if (least := float(cap.power(table.bounds(size)[0]))) >= cap.watts:
        raise InputError(
            f"mirrors.max_power is {cap.watts:g} W, but the heaters take {least:.3g} W at their "
            "low limits. Raise it, or lower those."
        )
    return cap


def detector_bank(table: Detectors, driver: Inputs) -> PhotodiodeBank:
    size = len(driver.sources)
    gain = table.each("gain", size)
    levels = {key: table.each(key, size) for key in ("dark", "saturation")}
    levels = {key: level for key, level in levels.items() if level is not None}
    if table.readout in ("counts", "dB") and (gain < 0).any():
        raise InputError(f'detectors.gain cannot be negative with readout = "{table.readout}".')
    if table.readout == "dB":  # the bank's settings act on the power
        if any(np.abs(level).max() > _LARGEST_DB for level in levels.values()):
            raise InputError("Give detectors.dark and saturation in dB, as the meter shows them.")
        levels = {key: 10 ** (level / 10) for key, level in levels.items()}
    elif np.any(levels.get("saturation", 0) < 0):
        raise InputError(
            'detectors.saturation is negative. Give its size, or add readout = "dB" if it is in dB.'
        )
    elif table.readout == "counts" and np.any(levels.get("dark", 0)):
        raise InputError(
            "detectors.dark cannot be taken from counts, whose noise follows from their number. "
            "Remove it: a calibration fits the dark counts."
        )
    return PhotodiodeBank(
        driver,
        readout=table.readout or DEFAULT_READOUT,
        gain=gain,
        averages=table.averages,
        **levels,
    )


def burst_flyer(
    table: BurstTiming,
    mirrors: MirrorBank,
    detectors: PhotodiodeBank,
    transmitter: Transmitter | None,
) -> Burst:
    """The transmitter joins in if the card can set it, and it settles as fast as the shifters."""
    clock = mirrors.driver.clock(detectors.driver, transmitter.driver if transmitter else None)
    if clock is None:
        raise InputError(
            "[burst] needs phase shifters and detectors on one clock, as on a DAQ card, and these "
            "have none. Remove [burst], and they are stepped."
        )
    averages = table.averages or round(detectors.averages.get())
    timing = Timing(table.rate, table.settle_samples, averages)
    if refusal := clock.refusal(timing):
        raise InputError(f"[burst]: {refusal}")
    settling = timing.settle_samples / timing.sample_rate
    joins = clock.sends_words and transmitter and transmitter.settle_time.get() <= settling
    return Burst(clock, mirrors, detectors, timing, transmitter if joins else None)
