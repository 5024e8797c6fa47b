"""The drivers against the records of EPICS base."""

import bluesky.plans as bp
import ophyd
import pytest
from numpy.testing import assert_allclose

from gm_bluesky.devices import HardwareError
from gm_bluesky.errors import InputError
from gm_bluesky.plans import hold_codeword, learn_codebook, phase_sweep
from tests.system.epics.ioc import until

DACS = 'setpoints = "FAST:DAC{1..4}"\ngain = 7.5'
PROCESSED = 'pvs = "FAST:Passive{1..4}"\ntrigger = "FAST:Passive{1..4}.PROC"'
QUADEM = 'quadem = "ODD:EM:"\ncount = 2'


@pytest.fixture
def outputs(base, connect):
    def mirrors(*names, **options):
        return connect(f"setpoints = {[f'ODD:{n}' for n in names]}", PROCESSED, **options).mirrors

    return mirrors


def shares(base, ports=(1, 2, 3, 4)):
    for port in ports:
        base[f"FAST:Share{port}.PROC"] = 1
    return [base[f"FAST:Share{port}"] for port in ports]


def test_a_bench_calibrates_and_holds(RE, base, connect):
    bench = connect(DACS, PROCESSED)
    devices = [bench.detectors], [bench.mirrors]
    codebook = RE(learn_codebook(*devices, volts_per_turn=15, seed=1)).plan_result
    RE(hold_codeword(*devices, codebook, 3, num=6, seed=1))
    assert codebook.ok and shares(base)[2] > 0.97


@pytest.mark.parametrize("deadband", [0, 100])
def test_a_scanned_reading_is_newer_than_its_move_even_without_monitors(base, connect, deadband):
    base.change("FAST:PD1.MDEL", deadband)
    bench = connect(DACS, 'pvs = "FAST:PD{1..4}"')
    for volts in ([10, 20, 30, 40], [44, 20, 33, 7]):
        bench.mirrors.put(volts)
        assert_allclose(bench.detectors.get() / 4, shares(base), atol=0.005)


@pytest.mark.parametrize("make", ["ophyd:EpicsSignalRO", "ophyd_async.epics.core:epics_signal_r"])
def test_a_scanned_signal_given_by_class_is_newer_than_its_move(base, connect, make):
    arguments = ", ".join(f'{{read_pv = "FAST:PD{n}"}}' for n in (1, 2))
    bench = connect(DACS, f'class = "{make}"\narguments = [{arguments}]')
    for volts in ([10, 20, 30, 40], [44, 20, 33, 7]):
        bench.mirrors.put(volts)
        assert_allclose(bench.detectors.get() / 4, shares(base, (1, 2)), atol=0.005)


@pytest.mark.parametrize("ended", [True, False])
def test_another_client_s_trigger_leaves_no_reading_one_move_old(base, connect, ended):
    bench = connect('setpoints = "ODD:Plain"', 'pvs = "ODD:ADC"\ntrigger = "ODD:Trigger.PROC"')
    bench.mirrors.put(1)
    assert bench.detectors.get() == 1
    bench.mirrors.put(2)
    base["ODD:Trigger.PROC"] = 1
    if ended:
        until(lambda: base["ODD:ADC"] == 2)
    for volts in (3, 4):
        bench.mirrors.put(volts)
        assert bench.detectors.get() == volts


@pytest.mark.parametrize(
    ("pv", "words"),
    [("FAST:Passive2", "Passive"), ("ODD:OnChange", "only on change"), ("ODD:OnEvent", "an event")],
)
def test_records_that_do_not_scan_get_advice_that_works(RE, base, connect, pv, words):
    pvs = f'pvs = ["FAST:PD1", "{pv}"]'
    bench = connect(DACS, pvs, timeout=1)
    before = base["FAST:DAC1"]
    with pytest.raises(HardwareError, match=f"{pv} .*{words}") as caught:
        RE(bp.list_scan([bench.detectors], bench.mirrors.m1, [3.21]))
    assert base["FAST:DAC1"] == before and "timeout" not in str(caught.value)
    advice = str(caught.value).rpartition("`trigger`: ")[2]
    assert connect(DACS, f"{pvs}\n{advice}").detectors.get().shape == (2,)


def test_only_drive_limits_limit(base, outputs, connect):
    outputs("Shown").put(20)
    assert base["ODD:Shown"] == 20
    with pytest.raises(HardwareError, match="ODD:Driven allows only 0 to 60"):
        outputs("Driven")
    assert outputs("Wait.A").size == 1  # no other field has its record's limits


def test_a_ramp_is_waited_for_and_can_be_stopped(base, outputs):
    mirrors = outputs("Ramp")
    mirrors.put(target := 12 if base["ODD:Ramp.OVAL"] < 6 else 0)
    assert base["ODD:Ramp.OVAL"] == target
    base.change("ODD:Ramp.OROC", 0.5)
    move = mirrors.set(75)
    until(lambda: base["ODD:Ramp.OVAL"] > target)
    mirrors.stop(success=True)
    move.wait(20)
    until(lambda: base["ODD:Ramp.OVAL"] == base["ODD:Ramp"], 5)
    assert base["ODD:Ramp"] < 40


def test_a_scanned_output_has_arrived_only_after_its_scan(base, outputs):
    mirrors = outputs("Scanned", "ScannedCounts")
    for volts in ([5, 6], [5.01, 7]):
        mirrors.put(volts)
        assert [base["ODD:Scanned.OVAL"], base["ODD:Received"]] == volts


@pytest.mark.parametrize(
    ("field", "value", "words"),
    [
        ("Guarded.DISV", 0, "ODD:Guarded is disabled"),
        ("Interlock", 1, "Enable it with ODD:Interlock"),
        ("Guarded.DISP", 1, "DISP"),
        ("Guarded.OROC", 1, "stop after one step"),
        ("Guarded.SIMM", 1, "simulation mode"),
    ],
)
def test_a_record_that_would_not_move_is_refused_before_any_does(
    base, outputs, field, value, words
):
    before = [base["ODD:Other"], base["ODD:Guarded"]]
    base.change(f"ODD:{field}", value)
    mirrors = outputs("Other", "Guarded")
    with pytest.raises(HardwareError, match=words):
        mirrors.put(33)
    assert [base["ODD:Other"], base["ODD:Guarded"]] == before and words in mirrors.obstacles()[0]
    base.restore()
    mirrors.put(20)
    assert base["ODD:Guarded.OVAL"] == 20


def test_a_record_that_is_disabled_between_two_moves_keeps_no_pending_value(base, outputs):
    mirrors = outputs("Guarded")
    mirrors.put(5)
    base.change("ODD:Interlock", 1)
    with pytest.raises(HardwareError, match="disabled"):
        mirrors.put(20)
    assert mirrors.get() == base["ODD:Guarded.OVAL"] == 5


@pytest.mark.parametrize("whose", ["ours", "another client's"])
def test_a_move_does_not_queue_behind_an_open_write(base, outputs, whose):
    mirrors = outputs("Slow", "Other", timeout=30)
    base.change("ODD:Wait.ODLY", 2)
    first = mirrors.m1.set(10) if whose == "ours" else base.begin("ODD:Slow", 10)
    until(lambda: base["ODD:Wait.DLYA"])
    base.send("ODD:Wait.ODLY", 0)
    move = mirrors.set([20, 21])
    until(lambda: (base["ODD:Slow"], base["ODD:Other"]) == (20, 21))
    assert mirrors.get().tolist() == [20, 21] and base["ODD:Wait.DLYA"]
    first.wait(20)
    move.wait(20)


def test_a_queued_write_that_is_given_up_is_never_applied(base, outputs):
    mirrors = outputs("Slow", timeout=30)
    base.change("ODD:Wait.ODLY", 1)
    other = base.begin("ODD:Slow", 10)
    until(lambda: base["ODD:Wait.DLYA"])
    move = mirrors.set(20)
    until(lambda: base["ODD:Slow"] == 20)
    mirrors.stop(success=True)
    move.wait(20)
    base.send("ODD:Slow", 30)
    assert other.wait(20)
    base["ODD:Wait.ODLY"] = 0
    base["ODD:Slow.PROC"] = 1  # takes its turn after any write that was still queued
    assert mirrors.get() == 30


def test_every_run_of_a_quadem_works_and_leaves_it_acquiring(RE, base, connect):
    bench = connect(DACS, QUADEM)
    for _ in range(3):
        RE(bp.count([bench.detectors.pd1, bench.detectors.pd2], 2))
        assert (base["ODD:EM:AcquireMode"], base["ODD:EM:Acquire"]) == (0, 1)
    assert_allclose(bench.detectors.get() / 4, shares(base, (1, 2)), atol=0.005)
    assert (base["ODD:EM:AcquireMode"], base["ODD:EM:Acquire"]) == (0, 1)


def test_a_quadem_s_current_that_stands_still_counts_beside_a_new_one(base, connect):
    detectors = connect(DACS, QUADEM).detectors
    railed = detectors.get()[1]
    base.change("ODD:EM:Current1:MeanValue_RBV.FLNK", b"")  # so Current2 no longer processes
    assert detectors.get()[1] == detectors.pd2.get() == railed


@pytest.mark.parametrize(
    ("name", "value", "words"),
    [
        ("TriggerMode", 1, "external trigger"),
        ("AveragingTime", 0, "never ends"),
        ("AveragingTime", 20, "`timeout` only 10 s"),
    ],
)
def test_a_quadem_s_settings_are_checked_before_a_run(RE, base, connect, name, value, words):
    detectors = connect(DACS, QUADEM).detectors
    base.change(f"ODD:EM:{name}", value)
    with pytest.raises(HardwareError, match=f"ODD:EM:{name} .*{words}"):
        RE(bp.count([detectors]))
    assert not RE.docs and base["ODD:EM:AcquireMode"] == 0
    base.restore()
    RE(bp.count([detectors]))


def test_signals_given_to_a_plan_have_drive_limits_only(RE, base, connect):
    detectors = connect(DACS, PROCESSED).detectors
    shown, driven, ramp = (
        ophyd.EpicsSignal(f"ODD:{n}", name=n) for n in ("Shown", "Driven", "Ramp")
    )
    for signal in (shown, driven, ramp):
        signal.wait_for_connection(timeout=20)
    RE(phase_sweep([detectors], [shown], 0, 20, 3))
    assert base["ODD:Shown"] == 20
    with pytest.raises(InputError, match="Keep from 0 to 60"):
        RE(phase_sweep([detectors], [driven], 0, 70, 3))
    with pytest.raises(HardwareError, match="ODD:Ramp ramps"):
        RE(phase_sweep([detectors], [ramp], 0, 70, 3))
