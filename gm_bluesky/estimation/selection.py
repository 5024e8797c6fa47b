"""Which further terms a calibration's readings call for, by Akaike's information criterion.

That criterion estimates the held-out error without fitting again and again, which a search could
not wait for. `estimation.cross_validation` holds readings out in earnest, for files.
"""

from collections.abc import Collection

import numpy as np

from gm_bluesky._util.arrays import Floats
from gm_bluesky.estimation.criteria import CRITERIA
from gm_bluesky.estimation.objective import Effort, Fit, minimise
from gm_bluesky.estimation.posterior import Estimate, estimate
from gm_bluesky.model.readings import Readings
from gm_bluesky.model.terms import ACTUATOR_TERMS, TERMS
from gm_bluesky.model.terms.drift import StepChange

_TRIAL = Effort(40, 3e-4)
_FEWEST_SPARE = 25  # values, without which no noise is known well enough to compare two models
_MOST_ADDED = 3  # terms at once
_FASTER = 10  # times the drift that the prior allows so far
_MOST_STEPS = 3  # of one kind; more are drift or jitter
_LARGEST_RESIDUAL = 5.0  # standard deviations that one value can add to the search for a step


def usual_terms(readings: Readings) -> frozenset[str]:
    """The terms that such a bench is known to need, drift aside."""
    known = {"hysteresis": readings.path is not None, "crosstalk": readings.actuator.heats}
    return frozenset({"gain", "curve", "laser", "floor", *(name for name in known if known[name])})


def with_needed_terms(
    found: Estimate, among: Collection[str], held: Collection[str] = ()
) -> Estimate:
    """The estimate with each of these terms that clearly helps it to predict."""
    first = found.model.terms
    for _ in range(_MOST_ADDED):
        if _is_quiet(found):
            break
        baseline = minimise(found.model, found.readings, found.noise, _TRIAL, held)
        terms, shifters = found.model.terms, found.readings.volts.shape[1]
        tried = (name for name in among if TERMS[name].worth_trying(terms, shifters))
        richer = [each for name in sorted(tried) if (each := _with(baseline, name, held))]
        # Several terms can mimic each other, so only the best is taken.
        best = min(richer, key=lambda each: each.information_criterion, default=found)
        if not clearly_better(best, found):
            break
        found = best
    usual = usual_terms(found.readings) | {"drift", *held}
    # With more readings, an earlier term may prove to have been chance.
    for name in sorted(first.intersection(among) - usual):
        model = found.model.with_terms(found.model.terms - {name})
        poorer = estimate(model, found.readings, found.noise, held)
        needed = clearly_better(found, poorer) and TERMS[name].plausible(found.model.values)
        found = found if needed else poorer
    if "drift" in among and "drift" in found.model.terms and found.noise.rms > CRITERIA.noise:
        return _with_faster_drift(found, held)
    return found


def _is_quiet(found: Estimate) -> bool:
    return found.noise.rms < CRITERIA.quiet_noise and not found.outliers.any()


def _with(fit: Fit, name: str, held: Collection[str]) -> Estimate | None:
    """The estimate with one more term; None if the likelihood ratio says that it does nothing."""
    if isinstance(term := TERMS[name], StepChange):
        trial = _with_step(fit, term, held)
    else:
        model = fit.model.with_terms(fit.model.terms | {name})
        trial = minimise(model, fit.readings, fit.noise, _TRIAL, held)
    if 2 * (fit.cost - trial.cost) < CRITERIA.likelihood_ratio:
        return None
    richer = estimate(trial.model, fit.readings, fit.noise, held)
    enough = richer.spare * fit.readings.powers.size >= _FEWEST_SPARE
    return richer if enough and term.plausible(richer.model.values) else None


def _with_faster_drift(found: Estimate, held: Collection[str]) -> Estimate:
    """A prior that has been learned too narrow lets no drift show, and so would never widen."""
    width = _FASTER * max(found.model.widths.get("drift", 1.0), 1.0)
    faster = estimate(found.model.with_width("drift", width), found.readings, found.noise, held)
    return faster if clearly_better(faster, found) else found


def clearly_better(one: Estimate, other: Estimate) -> bool:
    """Whether ``one`` would predict new readings better, by more than chance."""
    # The criterion itself scatters by about this, as the noise is only estimated.
    chance = 2 * np.sqrt(np.count_nonzero(one.readings.value_weights) / other.spare)
    gain = other.information_criterion - one.information_criterion
    return bool(gain > CRITERIA.likelihood_ratio + chance)


def _with_step(fit: Fit, term: StepChange, held: Collection[str]) -> Fit:
    """The fit with one more step, where that fits best."""
    readings, earlier = fit.readings, fit.model.values
    times = earlier[term.times] if term.name in fit.model.terms else np.empty(0)
    if len(times) >= _MOST_STEPS:
        return fit
    steady = fit
    if term in ACTUATOR_TERMS and "drift" in fit.model.terms:  # It may have taken the step's part.
        model = fit.model.unlearned("drift", min(fit.model.widths["drift"], 1.0))
        steady = minimise(model, readings, fit.noise, _TRIAL, held)
    model, time = (
        steady.model.with_terms(fit.model.terms | {term.name}),
        _change_point(steady, term),
    )
    for _ in range(2):
        model = model.updated(**{term.times: np.append(times, time)})
        fit = minimise(model, readings, fit.noise, _TRIAL, held)
        # With its size known, each reading can say on which side of the step it lies.
        before, after = (_reading_costs(fit, term, extreme) for extreme in (np.inf, -np.inf))
        best = readings.clock[1 + np.argmin(np.cumsum(before - after)[:-1])]
        if best == time:
            break
        model, time = fit.model, best
    return fit


def _change_point(fit: Fit, term: StepChange) -> float:
    """Where the residuals ask most for a step: the peak of their cumulative sum (Page, 1954)."""
    deviation = fit.likelihood.precision(fit.predicted) ** 0.5
    slopes = deviation * np.clip(deviation * fit.residuals, -_LARGEST_RESIDUAL, _LARGEST_RESIDUAL)
    if term in ACTUATOR_TERMS:
        slopes = fit.model.network.forward(fit.model.values, fit.phases, fit.readings.sent)[1](
            slopes
        )[0]
    else:
        slopes = slopes.mean(axis=1, keepdims=True)
    sums, before = np.cumsum(slopes - slopes.mean(axis=0), axis=0)[:-1], np.arange(1, len(slopes))
    scores = np.sum(sums**2, axis=1) / (before * before[::-1])
    return float(fit.readings.clock[1 + scores.argmax()])


def _reading_costs(fit: Fit, term: StepChange, time: float) -> Floats:
    """Each reading's cost, were the newest step at this time."""
    moved = fit.model.updated(**{term.times: np.append(fit.model.values[term.times][:-1], time)})
    costs = fit.likelihood.cost(fit.readings.powers, moved.predict(fit.readings))[0]
    return np.asarray(costs.sum(axis=1))
