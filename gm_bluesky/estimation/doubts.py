"""Why some readings do not determine a model: what they cannot tell apart, and what would help.

The checks run in order, and the first that fails is the verdict. Those of the settings come first,
since no fit can mend them. Then come the misfit, and the spread of the posterior's draws.
"""

from functools import partial

import numpy as np
from scipy.spatial import KDTree

from gm_bluesky._util.arrays import TURN, Floats
from gm_bluesky._util.wording import counted, numbered, percent
from gm_bluesky.estimation.criteria import CRITERIA
from gm_bluesky.estimation.initialisers.dense import spare_fraction
from gm_bluesky.estimation.levels import sees_all_light
from gm_bluesky.estimation.noise import port_misfits
from gm_bluesky.estimation.posterior import Estimate
from gm_bluesky.model.networks.dense import DenseNetwork
from gm_bluesky.model.readings import Readings

_AT_RANDOM = "Set all phase shifters at random, and independently, over 2π."
_CAUSES = (
    "the columns, volts_per_turn, noise, drift, saturation, and that each shifter is on an input."
)
_SAME_SETTING = 0.004  # of a shifter's range: settings that differ less are one, read back twice
_FEWEST_SETTINGS = 3  # of one shifter: a fringe has a mean, an amplitude and a phase
_MOST_OF_A_TURN = 4.5  # rad: over less, a loose fit needs a wider span sooner than more readings
_INVOLVED = 0.25  # of the largest entry of a direction: shifters with less are not named
_MOST_COMPARED = 2000  # readings, in the search for each one's nearest neighbour
# The factors between which another gain is plausible: with V2π given, and without.
_NEAR_NOMINAL, _NEAR_FITTED = (0.65, 1.55), (0.1, 2.0)
_ALIASED = 0.99  # the overlap of two gains' fields, from which no reading tells them apart
_MOST_ALIASED_SETTINGS = 200  # more are a sweep, or random


def doubt(found: Estimate) -> str:
    """Why the readings do not determine the model, or nothing."""
    checks = (_few_settings, _few_readings, _lost, _silent_parts, _loose)
    return next(filter(None, (check(found) for check in checks)), "")


def doubt_unverified(found: Estimate, nominal: Floats | None) -> str:
    """The same where somebody else chose the settings, and no codeword can be tried.

    ``nominal`` are the shifters' radians per effort, if the user gave them.
    """
    first = (_few_settings, _moved_together, _few_readings, _other_device, _lost, _buried)
    checks = (*first, partial(_aliased, nominal=nominal), _silent_parts, _loose, _extrapolated)
    return next(filter(None, (check(found) for check in checks)), "")


def unexplained(found: Estimate) -> float:
    """The rms residual beyond shot noise, over the rms by which the powers vary."""
    misfits = port_misfits(found, found.spare)[found.readings.seen]
    return _of_the_variation(float(np.mean(misfits**2)), found.readings)


def systematic(found: Estimate) -> float:
    """The part of `unexplained` that a reading shares with the one at the nearest volts.

    Noise is new in each reading, so it adds nothing to the mean product of two residuals.
    """
    drive = found.model.scale.scaled(found.readings.volts)[-_MOST_COMPARED:]
    residuals = (found.residuals * ~found.outliers)[-_MOST_COMPARED:, found.readings.seen]
    own = np.arange(len(drive))
    first, second = KDTree(drive).query(drive, 2)[1].T
    products = np.mean(residuals * residuals[np.where(first == own, second, first)], axis=1)
    shared = products.mean() - 2 * products.std() / np.sqrt(len(products))  # at the least
    return _of_the_variation(max(shared, 0), found.readings)


def _of_the_variation(mean_square: float, readings: Readings) -> float:
    """Its root, over the rms by which the powers vary."""
    variance = readings.powers[:, readings.seen].var(axis=0).mean()
    return float(np.sqrt(mean_square / max(variance, 1e-300)))


def _aliased(found: Estimate, nominal: Floats | None) -> str:
    """Whether another V2π, which is as plausible, gives the same phases at every setting."""
    readings, gains = found.readings, found.model.response.gain
    aliased = np.zeros(readings.shifters, dtype=bool)
    for shifter in range(readings.shifters):
        efforts, gain = _settings(readings.efforts[:, shifter]), gains[shifter]
        if len(efforts) > _MOST_ALIASED_SETTINGS:
            continue
        least, most = _NEAR_FITTED if nominal is None else _NEAR_NOMINAL
        sizes = abs(gain if nominal is None else nominal[shifter]) * np.linspace(least, most, 400)
        changes = np.concatenate([sizes, -sizes]) - gain
        changes = changes[np.abs(changes) * np.ptp(efforts) > TURN / 2]
        overlaps = np.abs(np.exp(1j * np.outer(changes, efforts)).mean(axis=1))
        aliased[shifter] = overlaps.max(initial=0) > _ALIASED
    if not aliased.any():
        return ""
    other = ", or give volts_per_turn" if nominal is None else ""
    return (
        f"The settings of {numbered('phase shifter', aliased)} are too few, or too far apart, to "
        f"determine V2π. Add settings between them{other}."
    )


def _settings(values: Floats) -> Floats:
    """The distinct values of one shifter's drive. A sweep in very fine steps has many."""
    ordered, step = np.sort(values), _SAME_SETTING * np.ptp(values)
    apart = np.append(True, np.diff(ordered) > step)
    clusters = np.split(ordered, np.flatnonzero(apart)[1:])
    if max(np.ptp(cluster) for cluster in clusters) > 10 * step:
        return np.unique(ordered)
    return np.array([cluster.mean() for cluster in clusters])


def _few_settings(found: Estimate) -> str:
    readings = found.readings
    counts = np.array([len(_settings(each)) for each in readings.efforts.T[: readings.shifters]])
    if (counts == 1).any():
        return (
            f"No reading moves {numbered('phase shifter', counts == 1)}; vary every shifter over "
            "2π. A reference arm needs no column of volts."
        )
    if (few := counts < _FEWEST_SETTINGS).any():
        return (
            f"There are only two distinct settings of {numbered('phase shifter', few)}, too few to "
            "tell the phase between them. Use five or more, spread over 2π."
        )
    return ""


def _moved_together(found: Estimate) -> str:
    """Shifters whose drives follow each other, so that no reading shows one without the other."""
    readings = found.readings
    drive = found.model.scale.scaled(readings.volts)[:, : readings.shifters]
    if _span(found) < CRITERIA.least_phase_span:  # as in a lock, which `_loose` names
        return ""
    if not 1 < readings.shifters < len(np.unique(drive, axis=0)) - 1:
        return ""
    directions = np.linalg.svd(drive - drive.mean(axis=0), full_matrices=False)[2]
    # The most that the phases move along each direction, were each range a whole turn.
    spans = np.pi * np.ptp(drive @ directions.T, axis=0)
    tied = np.abs(directions[spans < CRITERIA.least_independent_phase])
    if not len(tied):
        return ""
    named = (tied > _INVOLVED * tied.max(axis=1, keepdims=True)).any(axis=0)
    return (
        f"The volts of {numbered('phase shifter', named)} were swept together, so the readings "
        "cannot tell their effects apart. Vary them independently. If they are always driven "
        "together, give only one of their columns."
    )


def _few_readings(found: Estimate) -> str:
    volts, ports = found.readings.volts, int(found.readings.seen.sum())
    inputs, distinct = volts.shape[1], len(np.unique(volts, axis=0))
    spare = distinct * spare_fraction(distinct, ports, inputs)
    if isinstance(found.model.network, DenseNetwork) and spare < 1 + 0.1 * inputs:
        return (
            f"{distinct} distinct readings are too few for "
            f"{counted(found.readings.shifters, 'phase shifter')}; take at least {3 * inputs + 3}."
        )
    return ""


def _other_device(found: Estimate) -> str:
    one, several = CRITERIA.systematic_misfit
    if (shared := systematic(found)) > (one if found.readings.shifters == 1 else several):
        return (
            f"The model does not describe this device: it misses the fringes systematically, by "
            f"{percent(shared, 0)} of their size, and no number of readings would change that. It "
            "takes one phase shifter on each input of fixed optics. Nested or cascaded "
            "interferometers are not of that kind; nor are detectors that lag, or fast drift."
        )
    return ""


def _lost(found: Estimate) -> str:
    if found.noise.rms <= CRITERIA.lost_noise:
        return ""
    return (
        f"The model misses the readings by {percent(found.noise.rms, 0)} of the mean power. "
        f"{_more_if_few(found.readings)} {_CAUSES}"
    )


def _buried(found: Estimate) -> str:
    """Beside a large offset, a fit that has found no fringe still misses by little."""
    if (left := unexplained(found)) <= CRITERIA.unexplained:
        return ""
    return (
        f"The model leaves {percent(min(left, 1), 0)} of the powers' variation unexplained. "
        f"{_more_if_few(found.readings)} {_CAUSES}"
    )


def _extrapolated(found: Estimate) -> str:
    """Sweeps of one shifter at a time never show two acting together, as they do in a codeword.

    Where every port is seen, the conservation of power tests the model instead. Where not, the
    inputs' fields must add up to what each detector reads. That is no test if a reference arm can
    make up the sum, and too weak a one with a single detector and more than two shifters.
    """
    readings = found.readings
    if sees_all_light(readings) or not one_at_a_time(readings.volts[:, : readings.shifters]):
        return ""
    tested = not readings.reference and (readings.seen.sum() > 1 or readings.shifters == 2)
    if tested and systematic(found) < CRITERIA.extrapolated_misfit:
        return ""
    return (
        "The phase shifters were swept one at a time, and some of the light reaches no detector. "
        "Such readings cannot tell how the shifters act together: nested or cascaded "
        f"interferometers would give them too. Add other readings. {_AT_RANDOM}"
    )


def _silent_parts(found: Estimate) -> str:
    readings = found.readings
    if not readings.seen.all():
        dark = numbered("detector", ~readings.seen)
        return f"There is no signal from {dark}; check light and cables."
    if found.missed.any():
        return (
            f"The model misses the readings of {numbered('detector', found.missed)}. "
            f"{_more_if_few(readings)} for saturation or a weak signal."
        )
    if (idle := found.idle[: readings.shifters]).any():
        return f"The light does not respond to {numbered('shifter', idle)}; check drive and beam."
    return ""


def _loose(found: Estimate) -> str:
    span, loose = _span(found), found.expected_loss > CRITERIA.undetermined_loss
    if span < (_MOST_OF_A_TURN if loose else CRITERIA.least_phase_span):
        return (
            f"The readings span only {span:.1f} rad of each shifter's phase, and say little "
            "about other codewords. Vary all shifters independently over 2π."
        )
    if loose:
        return (
            "The readings do not determine the matrix well: a codeword may lose "
            f"{percent(found.expected_loss, 0)}. Take more readings. {_AT_RANDOM}"
        )
    return ""


def _span(found: Estimate) -> float:
    """The range of the usual shifter's phase, in rad."""
    return float(np.median(np.ptp(found.phases[:, : found.readings.shifters], axis=0)))


def _more_if_few(readings: Readings) -> str:
    """A false minimum is likely only with few readings."""
    few = len(np.unique(readings.volts, axis=0)) < CRITERIA.ample_readings * readings.inputs
    return "Take more readings, and check" if few else "Check"


def one_at_a_time(volts: Floats) -> bool:
    """Whether several shifters were swept, each while the others stood still."""
    away = np.abs(volts - np.median(volts, axis=0)) > _SAME_SETTING * np.ptp(volts, axis=0)
    return volts.shape[1] > 1 and bool(np.mean(away.sum(axis=1) > 1) < 0.05)
