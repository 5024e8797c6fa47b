"""Every threshold by which a fit or a calibration is accepted, refused or diagnosed.

Noise, misfit and changes of a reading are rms, as a fraction of a port's mean power. A *loss* is a
fraction of the best achievable light at a port. Priors stand with their terms, in `model.terms`.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Criteria:
    # Outliers

    #: Standard deviations from the model, beyond which a value is an outlier. Lower calls ordinary
    #: noise outliers, and so underestimates it.
    outlier_deviations: float = 5.0
    #: The fraction of a port's readings, beyond one, that may be outliers. Higher lets a false
    #: minimum pass as a good fit with bad readings.
    outlier_fraction: float = 0.06

    # Choosing terms

    #: The noise above which further terms are tried. Lower costs only computing time.
    quiet_noise: float = 0.03
    #: Twice the log-likelihood that a term must gain. Lower keeps terms that fit only noise.
    likelihood_ratio: float = 12.0
    #: The fraction of the held-out error that a change of terms must save, in a fit to a file.
    #: Lower follows the luck of the folds.
    held_out_gain: float = 0.02

    # Whether a fit describes its readings

    #: The noise above which a fit has not found the device. Higher lets false minima through, and
    #: lower refuses rough benches.
    lost_noise: float = 0.33
    #: A port is missed if its misfit is above this, and also `port_misfit_ratio` times the median
    #: port's. Higher lets one wrong row through.
    port_misfit: float = 0.15
    port_misfit_ratio: float = 3.0
    #: The fraction of the usual shifter's effect on the light, below which one is dead. Higher
    #: calls a weak input dead.
    idle_effect: float = 0.02
    #: The expected loss above which the readings of a file do not determine its model.
    undetermined_loss: float = 0.03
    #: The span of the usual shifter's phase, in rad, below which they do not either. Lower trusts
    #: a posterior that is far from Gaussian, as that of a hold's dithers is.
    least_phase_span: float = 1.5
    #: The rms phase, in rad, by which shifters must move against each other to be told apart.
    #: Lower takes the noise of a voltage's readback for independent settings.
    least_independent_phase: float = 0.15
    #: The part of the powers' rms variation that a model may leave unexplained. Above it, the
    #: fringes are lost in noise or misfit, however small that is beside a large offset.
    unexplained: float = 0.5
    #: The part of it that may be systematic: alike in readings at nearly the same volts. For one
    #: shifter, whose codewords have been measured, and for several. Higher lets two cascaded
    #: interferometers pass for one, and lower refuses a piezo's creep.
    systematic_misfit: tuple[float, float] = (0.25, 0.1)
    #: The same where a codeword is extrapolated from sweeps, with light that no detector sees.
    extrapolated_misfit: float = 0.04
    #: Distinct readings for each input, beyond which more do not mend a misfit.
    ample_readings: int = 6
    #: The fraction of its light that a file's codeword may lose to the span of the measured volts.
    measured_range_loss: float = 0.05

    # When to stop taking test patterns

    #: The expected loss that is good enough: `loss_per_noise` times the noise, within these bounds.
    #: Halving it about doubles the readings on a noisy bench.
    good_loss: tuple[float, float] = (0.0015, 0.004)
    loss_per_noise: float = 0.08
    #: The upper bound where the noise is that of counting, which is known exactly: at 4, 16 and 64
    #: shifters. Each gives a typical loss of 0.4 % at the worst port.
    good_counted_loss: tuple[float, float, float] = (0.0078, 0.0085, 0.006)
    #: The expected loss that is accepted once the budget is spent. Above about 0.015, some
    #: codewords under 97 % of their ceiling would be called ok.
    fair_loss: float = 0.015
    #: The budget of a dense fit, in test patterns for each shifter. Lower fails rough benches.
    patterns_per_shifter: int = 11
    #: The photons for each port with which a counted pattern counts as one in that budget.
    photons_per_pattern: float = 80.0
    #: Readings for each shifter, beyond which counters have too few photons.
    most_counted_readings: int = 2000
    #: The loss to a window that is too narrow, above which it is widened. Lower costs travel.
    pinched_loss: float = 0.0015
    #: The loss to the limits or the power cap, above which a calibration is not ok.
    range_loss: float = 0.005

    #: The power fraction that a circuit's model must promise every word. A word that is split in
    #: two has 0.5, and couplers of 40:60 leave 0.92 at 16 ports. Lower calls a wrong drawing ok.
    sorted_fraction: float = 0.9

    # Validation on new readings, and verification of the codewords

    #: The held-out error that passes: twice the expected one, and this in quadrature. 0.05 is what
    #: phase errors that lose 0.1 % give. Lower asks the model for more than codewords need.
    held_out_excess: float = 0.05
    #: How far a codeword may fall short of its model's promise, noise aside. Added to the noise's
    #: allowance it must stay under 0.03, or a late mode hop passes.
    shortfall: float = 0.01
    #: That allowance, in standard deviations. Lower measures more codewords again.
    shortfall_deviations: float = 2.0
    #: The same for a lone detector, as a fraction of its power, which a model predicts less well.
    power_shortfall: float = 0.06
    #: How far a codeword with no model may fall below its calibrated fraction in a later check.
    fall: float = 0.03
    #: Verifications that may fail before a model is given up.
    verifications: int = 3

    # Diagnosis

    #: Phase jitter, in rad rms, above which settings are revisited to see whether it is real.
    notable_jitter: float = 0.045
    #: The fewest readings on a bench with such jitter. A fit to fewer takes much of it for signal,
    #: and is then surer than it should be.
    readings_with_jitter: int = 40
    #: Misfit is systematic if it is this many times the scatter of revisited settings.
    systematic_ratio: float = 4.0
    #: The misfit above which a piezo's hysteresis is doubted, unless repeated readings scatter as
    #: much. Lower costs ordinary piezos travel.
    doubtful_misfit: float = 0.024
    #: Systematic phase error, in rad rms, above which a model is not trusted. A codeword loses its
    #: square on average.
    untrusted_phase_error: float = 0.11
    #: A shifter whose phase rises less than this fraction of the usual one's, over the top third of
    #: its range, is tried for a clamp. Higher costs only computing time.
    clamped_slope: float = 0.8
    #: A detector that reads this many times more or less than the others is named. Lower names
    #: lossy ports.
    odd_scale: float = 30.0
    #: A change of the reading while nothing moves that counts as lag. It loses about 0.5 %.
    lag: float = 0.1
    #: A fitted drift, in rad per √reading, above which one setting is watched before the codewords
    #: are verified. At 0.05 they lose 1 % in four readings. Lower spends readings on air currents.
    drift_rate: float = 0.03
    #: A fitted jitter, in rad rms, above which the same is done, since fast drift can pass for it.
    suspect_jitter: float = 0.16
    #: The change within a dozen readings that is named as drift, and the noise that is named as
    #: such, once a calibration has failed. Lower blames them for other faults.
    drift: float = 0.15
    noise: float = 0.15
    #: How far a codeword may measure below its polished peak, noise aside, in a search with no
    #: model. Higher calls codewords under 97 % of their ceiling ok.
    model_free_fall: float = 0.02
    #: The measured power fraction from which such a search needs no model to vouch for it. Higher
    #: costs an ordinary Green Machine a whole fit.
    self_evident_fraction: float = 0.95
    #: The light that a shifter's step of 2π may take from a codeword, over its fringe's amplitude,
    #: in a search with no model. 0.55 is what a crosstalk of 18 % to two neighbours gives.
    aperiodicity: float = 0.55


CRITERIA = Criteria()
