"""The goal of `tune_circuit`, and its strategies, from the cheapest that may work to the surest."""

from dataclasses import dataclass, replace

import numpy as np

from gm_bluesky._util.arrays import Bools, Floats, shares_of
from gm_bluesky._util.wording import numbered, percent
from gm_bluesky.estimation.criteria import CRITERIA
from gm_bluesky.estimation.initialisers.butterfly import raw_misfit
from gm_bluesky.estimation.initialisers.circuit import OTHER_WORDS
from gm_bluesky.estimation.posterior import Estimate
from gm_bluesky.estimation.result import findings
from gm_bluesky.model.circuit import Circuit, columns_in
from gm_bluesky.optics.circuit_model import CircuitModel
from gm_bluesky.optics.tuning import Tuning
from gm_bluesky.search import diagnosis
from gm_bluesky.search.loop import Calibration
from gm_bluesky.search.options import TuneOptions
from gm_bluesky.search.protocol import Routine
from gm_bluesky.search.repeatability import unsteady
from gm_bluesky.search.rig import Rig
from gm_bluesky.search.sorting import Setting
from gm_bluesky.search.strategies.circuit import CircuitStrategy, RetuneStrategy, first_patterns
from gm_bluesky.search.v2pi_scan import scan_v2pi
from gm_bluesky.search.verify import least_fractions, measure_against

_SCANNED = (
    4  # shifters whose V2π is measured. Those of one chip are alike, and the fit does the rest.
)
_WRONG_V2PI = 0.1  # the logarithm of a ratio of V2π that calls for a new attempt
_UNEVEN = 0.2  # how far from one half a splitting ratio must be to be named
_OVERLAP = 0.02  # the power that two words may share, and still be called orthogonal


def expected_readings(options: TuneOptions, words: int, again: bool) -> int:
    """Roughly, for a progress bar."""
    count = first_patterns(Circuit.from_dict(options.circuit), again)
    count += 0 if again else 6 + 7 * _SCANNED * (options.volts_per_turn is None)
    return count + min(options.verify or words, words)


def tune(
    rig: Rig, rng: np.random.Generator, options: TuneOptions, previous: Tuning | None
) -> Routine[Tuning]:
    assert rig.code is not None
    circuit, v2pi = Circuit.from_dict(options.circuit), options.volts_per_turn
    measured = rng.permutation(len(rig.code)) < (options.verify or len(rig.code))
    goal, ports = SortedWords(measured, previous), None
    if previous is not None and previous.ok:
        if _as_before(rig, previous):
            tuning = yield from Calibration(RetuneStrategy(rig, rng, previous), goal).run()
            if tuning and tuning.ok:
                return tuning
        ports = previous.ports - 1
        if v2pi is None and previous.actuator == rig.actuator.name:
            v2pi = previous.volts_per_turn
    scanned, widened = v2pi is None, False
    if v2pi is None:
        v2pi = yield from _common_v2pi(rig, circuit)
    while True:
        strategy = CircuitStrategy(rig, rng, v2pi, circuit, ports)
        calibration = Calibration(strategy, goal)
        if tuning := (yield from calibration.run()):
            return tuning
        assert calibration.best is not None
        if not widened and strategy.too_narrow(calibration.best):
            widened, fitted = True, np.median(np.abs(calibration.best.model.response.v2pi))
            v2pi = np.sign(v2pi) * fitted
            continue
        reason = calibration.fault or (yield from unsteady(rig))
        reason = reason or diagnosis.dark_detectors(rig) or diagnosis.saturated_detectors(rig)
        if not (reason or scanned):
            scanned, v2pi = True, (yield from _common_v2pi(rig, circuit))
            if abs(np.log(v2pi[0] / np.median(np.abs(strategy.v2pi)))) > _WRONG_V2PI:
                continue
        yield None
        reason = reason or _no_tuning(strategy, calibration.best)
        failed = yield from goal.measured(strategy, calibration.best, reason)
        assert failed is not None
        return failed


@dataclass(frozen=True, eq=False)
class SortedWords:
    words: Bools  #: those that are measured
    previous: Tuning | None

    def verified(self, calibration: Calibration[Tuning], found: Estimate) -> Routine[Tuning | None]:
        strategy = calibration.strategy
        assert isinstance(strategy, CircuitStrategy)
        tuning = yield from self.measured(strategy, found)
        seen = "; ".join([*calibration.repeatability.findings(found), *findings(found)])
        return tuning and replace(tuning, note=seen and f"Also seen: {seen}.")

    def measured(
        self, strategy: CircuitStrategy, found: Estimate, reason: str = ""
    ) -> Routine[Tuning | None]:
        """The tuning of this fit; None if a word falls short, and there is no ``reason``."""
        rig, model, setting = strategy.rig, strategy.model(found), strategy.best_setting(found)
        assert rig.code is not None
        predicted = model.predict(setting.volts, rig.code)
        reason = reason or _fault(rig, found, model, setting, shares_of(predicted))
        # Verification goes by ports. One that has no word is not measured.
        words, ports = np.zeros(rig.ports, np.intp), np.zeros(rig.ports, bool)
        words[setting.ports], ports[setting.ports] = np.arange(len(rig.code)), self.words
        mean = float(model.level.mean())
        photons = mean * rig.readout.counted
        light, count = predicted[words] / mean, ports.sum()
        least = least_fractions(light, model.noise, model.uncertainty, photons)
        volts = np.tile(setting.volts, (rig.ports, 1))
        powers, fallen = yield from measure_against(
            rig, volts, ports, least - (np.inf if reason else 0), words + 1
        )
        # Noise averages out over the words, and a loss that they all share does not.
        averaged = replace(model.noise, dark=model.noise.dark / count)
        least = least_fractions(light, averaged, model.uncertainty, count * photons)
        short = np.mean(np.diag(shares_of(np.nan_to_num(powers))) - least, where=ports) < 0
        if fallen.any() or (short and count > 1 and not reason):
            return None
        powers = np.where(self.words[:, None], powers[setting.ports], predicted)
        fractions = np.clip(shares_of(powers), 0, 1)
        start = rig.actuator.rest(rig.limits) if self.previous is None else self.previous.volts
        return Tuning(
            setting.volts,
            setting.ports + 1,
            fractions[np.arange(len(fractions)), setting.ports],
            not reason,
            reason,
            circuit=model.network.circuit,
            code=rig.code,
            crosstalk=fractions,
            before=np.clip(shares_of(model.predict(start, rig.code)), 0, 1),
            measured=self.words,
            limits=rig.limits,
            window=rig.route.window,
            actuator=rig.actuator.name,
            readout=rig.readout.name,
            power_cap=rig.cap,
            volts_per_turn=np.where(found.idle, strategy.v2pi, model.response.v2pi),
            model=model,
        )


def _as_before(rig: Rig, previous: Tuning) -> bool:
    """Whether it has a model, and the bench is driven and read as it was then."""
    same = (previous.actuator, previous.readout) == (rig.actuator.name, rig.readout.name)
    if not same or previous.model is None or previous.limits is None:
        return False
    return bool(np.allclose(previous.limits, rig.limits) or not rig.actuator.memory)


def _common_v2pi(rig: Rig, circuit: Circuit) -> Routine[Floats]:
    """The median of a few shifters, near the inputs, where every coupler has light in both arms."""
    in_order = dict.fromkeys(columns_in(circuit).sites[0].tolist())
    among = np.isin(np.arange(rig.shifters), list(in_order)[:_SCANNED])
    return np.full(rig.shifters, np.nanmedian((yield from scan_v2pi(rig, among=among))))


def _fault(
    rig: Rig, found: Estimate, model: CircuitModel, setting: Setting, promised: Floats
) -> str:
    """Why a model that explains its readings has no good tuning, or nothing."""
    if found.idle.any():
        return (
            f"Dead phase shifter: the light does not respond to {numbered('shifter', found.idle)}. "
            "Check its driver, its cable and its bond."
        )
    if not found.readings.seen.all():
        return diagnosis.dark_detectors(rig) or (
            f"There is no signal from {numbered('detector', ~found.readings.seen)}."
        )
    if setting.range_loss > CRITERIA.range_loss:
        lost = f"a word loses {percent(setting.range_loss)} of its light"
        if rig.cap is not None and setting.capped:
            return (
                f"Too little power: under the cap of {rig.cap.watts:.3g} W {lost}. Raise max_power "
                "if the chip allows it."
            )
        periods = rig.periods_in(rig.limits, model.response.v2pi).min()
        return diagnosis.sluggish(rig, model.response.v2pi, setting.pinned) or (
            f"Too little range: {lost}, as the limits stop {numbered('shifter', setting.pinned)}. "
            f"They give {periods:.2f} times 2π at the least. Widen them."
        )
    fractions = promised[np.arange(len(promised)), setting.ports]
    if fractions.min() >= CRITERIA.sorted_fraction:
        return ""
    return (
        f"The circuit cannot sort this code: at best, word {fractions.argmin() + 1} has "
        f"{percent(fractions.min(), 0)} of its light in its port. {_hindrance(rig, model)}"
    )


def _hindrance(rig: Rig, model: CircuitModel) -> str:
    assert rig.code is not None
    overlaps = np.triu(np.abs(rig.code @ rig.code.conj().T / rig.code.shape[1]) ** 2, 1)
    uneven, background = np.abs(model.splitting - 0.5), float(np.mean(model.values["floor"]))
    if overlaps.max() > _OVERLAP:
        first, second = np.argwhere(overlaps == overlaps.max())[0] + 1
        return f"Words {first} and {second} are not orthogonal, so no circuit can separate them."
    if uneven.max() > _UNEVEN:
        across = percent(model.splitting[uneven.argmax()], 0)
        return f"Coupler {uneven.argmax() + 1} sends {across} across; check that it is a coupler."
    if background > (1 - CRITERIA.sorted_fraction) / 2:
        return (
            f"{percent(background, 0)} of the light does not interfere; look for stray light, dark "
            "offsets, or inputs of another polarisation."
        )
    return "Check the order of the code's inputs. A Clements mesh can sort any orthogonal code."


def _no_tuning(strategy: CircuitStrategy, found: Estimate) -> str:
    """Why no fit has led to a tuning, on a bench that seems steady."""
    if strategy.unexplained is None and raw_misfit(found) < CRITERIA.noise:
        return (
            "The words fall short of what the model promises. The chip may drift too far while "
            f"they are measured: the fit finds {found.drift_rate:.1g} rad/√reading. Read faster, "
            "or measure fewer with `verify` and then use hold_tuning."
        )
    misfit = f"the best model misses them by {percent(raw_misfit(found), 0)} of the mean power"
    misfit += f", most at {numbered('detector', found.missed)}" if found.missed.any() else ""
    shifter, column, _ = strategy.network.columns.sites
    if strategy.unexplained == OTHER_WORDS:
        return (
            f"The readings of one word follow the circuit, but not those of the others: {misfit}. "
            "Check the code, the transmitter and the order of the inputs and the first shifters."
        )
    there = np.isin(np.arange(strategy.rig.shifters), shifter[column == strategy.unexplained])
    where = f" A fault lies at {numbered('shifter', there)}, or after them." if there.any() else ""
    return (
        f"The readings do not follow the circuit as it is drawn: {misfit}.{where} Check the "
        "drawing, the actuator, and the order of the shifters' and the detectors' cables."
    )
