"""Every tuned number of the phase lock, with its unit and its reason."""

from dataclasses import dataclass


@dataclass(frozen=True)
class LockParameters:
    """All were tuned on the simulated benches. `python -m benchmarks.hold` shows a change's effect.

    A *pair* is the two readings of one dither. A *rate* is the weight of the newest batch in a
    running mean, and a batch is one pair unless the bench takes bursts. The *signal* is the locked
    port's power fraction, or its power if some ports have no detector. A *response* is the measured
    effect of the dither over the predicted one.
    """

    # Loop gain and dither (servo.py)

    #: Fraction of a measured error that is corrected, at least. Noise then adds little.
    min_gain: float = 0.02
    #: Gains tried side by side. Neighbours then differ by half, which costs 2 % in variance.
    candidate_gains: int = 10
    #: Of the highest gain: the likeliest before any evidence.
    first_gain: float = 0.45
    #: Standard deviation of ln(gain) about it. Wide, so that vibration soon lowers the gain.
    gain_spread: float = 1.5
    #: The same for photon counters. Narrow: their pairs are few, and each one spans much drift.
    counted_gain_spread: float = 0.5
    #: Of Student's t for the estimates. Few, so that one wild pair does not choose the gain.
    degrees_of_freedom: float = 4.0
    #: Log-likelihood by which a gain can lie behind the best, so that it can still catch up.
    max_evidence: float = 10.0
    #: Weight that evidence keeps from pair to pair, so that a change of the bench is noticed.
    memory: float = 0.995
    #: Rad rms. A dither costs its square in power fraction: 6 % here.
    max_dither: float = 0.25
    #: Rate for estimates of variance: twenty pairs give them to about 30 %.
    rate: float = 0.05
    #: Rate at which the dither approaches its best size. It is smoothed, to add no noise itself.
    dither_rate: float = 0.1
    #: Factor by which the least dither is raised when backlash absorbs it, and lowered when not.
    dither_factor: float = 1.5
    #: Standard errors by which a measurement must differ from its threshold to decide anything.
    significance: float = 2.5
    #: Points that such a decision needs. With fewer, the standard error is itself too uncertain.
    min_points: int = 20

    # The lock on one port (single_port.py)

    #: Rad rms. A smaller dither would save under 0.25 % of the light, and let in more noise.
    single_min_dither: float = 0.05
    #: The highest gain. Below 1, so that an error in V2π does not make it overshoot.
    single_max_gain: float = 0.9
    #: Rad. Beyond it a pair's difference is no longer in proportion to the error.
    single_max_error: float = 0.5
    #: Rad rms, until the noise is known. In weak light, the least dither would start too noisily.
    single_first_dither: float = 0.07
    #: Rate for the signal's running mean. Fast, as drift goes uncorrected until backlash is seen.
    level_rate: float = 0.1
    #: The measured errors explain this many times their own loss, which allows for noise in both.
    explained_margin: float = 2.0
    #: Of the signal. A further loss suggests backlash. With less, false alarms cost light.
    unexplained_loss: float = 0.01
    #: Rad rms: the dither then tried. It gets past a backlash of ±0.15 rad, ±2.4 % of V2π.
    backlash_dither: float = 0.2
    #: Relative change of that dither from pair to pair, by which its response is measured.
    modulation: float = 0.2
    #: With a lower response, backlash is absorbing the dither. Hysteresis alone leaves more.
    single_min_response: float = 0.3

    # The lock on all ports (multiport.py)

    #: With fewer phase shifters, the lock on one port does as well.
    multi_min_shifters: int = 8
    #: Rad rms. It can be small, as the dark ports have little noise of their own.
    multi_min_dither: float = 0.02
    #: The highest gain with a perfect model. The estimate's own scatter makes a higher one diverge.
    multi_max_gain: float = 0.7
    #: Rad. Larger estimates come from noise, as the beat is linear only in small errors.
    multi_max_error: float = 1.0
    #: With a lower response the model is stale, and the lock on one port does better.
    multi_min_response: float = 0.4
    #: Rad². Added to the error that the dark ports show, as their background is inexact.
    leak_margin: float = 0.02
    #: The range in which a measured response is believed. Outside it, it is still mostly noise.
    response_range: tuple[float, float] = (0.3, 1.5)
    #: Rate for the static leakage into the dark ports. Slow, so that it takes up no phase error.
    leakage_rate: float = 0.03
    #: Rate for the dark ports' mean power. Fast, so that drift is not taken for a response.
    baseline_rate: float = 0.3

    # The transfer matrix (matrix.py)

    #: Of the median port's power. A detector with less is dead, and is left out.
    dead_detector: float = 0.05
    #: Process noise inside the device over that of the inputs, until the readings show otherwise.
    internal_drift: float = 1 / 16
    #: How far the readings may scale the Kalman gain that follows from it.
    kalman_scale_range: tuple[float, float] = (0.5, 8.0)
    #: Change of the logarithm of that scale in an update, at most. Updates are rare, so it is high.
    kalman_scale_step: float = 0.2
    #: Rad². With a larger variance, the linearised update would overshoot.
    max_variance: float = 0.3
    #: Pairs between updates, at least. The drift inside is slow, and an update costs N² steps.
    update_pairs: int = 8
    #: A large device waits one pair for every so many ports, to keep the cost of a reading low.
    ports_per_update_pair: int = 32
    #: Starts of the phase retrieval. One alone sometimes ends in a false minimum.
    retrieval_starts: int = 4
    #: Its relaxed iterations, and then the plain projections that settle it in the noise.
    retrieval_iterations: tuple[int, int] = (42, 8)
    #: Its relaxation parameter β. Less is slower, and more is less stable.
    relaxation: float = 0.7

    # The lock of a circuit's inner phases (inner_phases.py, circuit.py)

    #: Rad rms on each segment: the errors that are expected at the start, as after a day's drift.
    first_error: float = 0.07
    #: Rad per √pair on each segment: the drift at first, and the least and most that is learned.
    first_drift: float = 0.005
    drift_range: tuple[float, float] = (0.0003, 0.1)
    #: Change of the logarithm of that drift for a score of one standard deviation.
    drift_step: float = 0.06
    #: Rad rms. With less, a DAC's steps and the error of the model's nulls would count.
    inner_min_dither: float = 0.02
    #: Rad: the error that a 2π reset may leave, as the shifter's response is not known exactly.
    reset_error: float = 0.1
    #: Rad that a shifter may fall short at the end of its range, before it is reset by 2π.
    reset_slack: float = 0.08

    # 2π resets (setpoint.py)

    #: In units of 2π: nearer to a limit, or further past a heater's first 2π, a shifter is reset.
    reset_margin: float = 0.3
    #: In units of 2π: the coldest heater's phase, which leaves it room for the dither.
    heater_bias: float = 0.05
    #: A shifter that needs this many times its range for 2π is dead, and is left alone.
    dead_shifter: float = 10.0
    #: Under a power cap, a reset must bring the power down to this fraction, or it could cycle.
    reset_saving: float = 0.98

    # Supervision (tracker.py)

    #: Pairs in a burst, at most. With fewer, the time between bursts counts for more; with more,
    #: corrections come too seldom to follow fast drift.
    burst_pairs: int = 32
    #: Seconds of a burst, at most, so that a slow card still corrects often.
    burst_seconds: float = 0.02
    #: Photons counted at each point, over all ports. Shot noise then never looks like a lost lock.
    photons: float = 150.0
    #: A pair that differs this many times as much as the median pair is measured again.
    outlier_factor: float = 4.0
    #: Of the signal: the difference taken as usual before any pair has been read.
    first_difference: float = 0.02
    #: Of the mean port power: the least that is taken as usual. Smaller glitches do little harm.
    least_difference: float = 0.1
    #: Points in the running medians. Enough to ignore a few outliers, and still recent.
    median_points: int = 21
    #: Of the expected signal. Below it by more than noise, the lock is lost: errors are not small.
    lost: float = 0.85
    #: Of the usual signal or power. Above it, the difference may be noise or the laser's wander.
    intact: float = 0.95
    #: Rate for the expected signal and the usual power. Slow, so that noise cannot move them.
    expected_rate: float = 0.01
    #: Of the expected signal. From here, small test patterns or the multiport lock suffice.
    capture: float = 0.5
    #: Test patterns in a relock. With the last reading, four determine the phases reliably.
    test_patterns: int = 3
    #: Their range in rad: first wide to find the phases anywhere, then narrow against hysteresis.
    test_ranges: tuple[float, float] = (2.2, 0.8)
    #: Photons a port and a shifter in one reading. With fewer, the dither is faster than a scan.
    scan_photons: float = 5.0
    #: Passes of a scan over all shifters, at most. The dither does what is left.
    scan_passes: int = 4
    #: Of the codebook's power fraction. With this much in two batches, the lock has settled.
    settled_fraction: float = 0.97
    #: Of the codebook's power fraction. A lock that ends with less is not ok.
    ok_fraction: float = 0.9


TUNED = LockParameters()
