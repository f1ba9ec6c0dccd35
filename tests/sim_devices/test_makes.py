"""Each make against its documented registers and command sequences, written out here as raw numbers."""

import math
import random
import struct

import pytest

from sim_devices import modbus
from sim_devices.bench import DeviceSpec
from sim_devices.house import BatterySpec, HouseSpec
from sim_devices.kinds import KINDS
from sim_devices.registers import Refusal
from tests.sim_devices.rig import HOUSE, Rig, words


def i32(value):
    return words("i", value)


def low_float(value):
    return words("f", value, low_first=True)


EDGE_REMOTE = {0xE004: 4, 0xE005: 1, 0xE00A: 7, 0xE00B: [60, 0]}
# Charge at 2000 W, discharge at 3000 W, release, and the seconds that a command lasts
SEQUENCES = {
    "sunspec-battery": (
        {40308: i32(60), 40300: 1, 40301: i32(-2000), 40299: 1}, {40301: i32(3000)}, {40299: 0}, 60,
    ),
    "fronius": (
        {40360: 1, 40358: 60, 40355: words("hh", -4000, 4000), 40348: 3},
        {40355: words("hh", 6000, -6000)}, {40348: 0}, 60,
    ),
    "solaredge": (
        EDGE_REMOTE | {0xE00D: 3, 0xE00E: low_float(2000)}, {0xE00D: 4, 0xE010: low_float(3000)},
        {0xE00E: low_float(5000), 0xE010: low_float(5000), 0xE00D: 7}, 60,
    ),
    "victron": ({2716: i32(2600)}, {2716: i32(-2400)}, {2716: i32(0)}, 180),
    "sma": ({40151: i32(802), 40149: i32(-2000)}, {40149: i32(3000)}, {40151: i32(803), 40149: i32(0)}, 600),
    "huawei": (
        {47247: i32(2000), 47083: 2, 47246: 0, 47100: 1}, {47249: i32(3000), 47100: 2}, {47100: 0}, 120,
    ),
    "sungrow": ({13051: 2000, 13049: 2, 13050: 0xAA}, {13051: 3000, 13050: 0xBB}, {13050: 0xCC, 13049: 0}, None),
    "goodwe": ({47511: [11, 2000]}, {47511: [12, 3000]}, {47511: [1, 0]}, None),
}  # fmt: skip
LOW, INPUT = {"low_first": True}, {"function": 4}
# While the battery charges at 2000 W from 60 %, with 900 W of PV and 2600 W imported
READINGS = {
    "sunspec-meter": [(40088, "h", {}, 2600)],
    "sunspec-pv": [(40084, "h", {}, 900)],
    "fronius": [
        (40083, "h", {}, -1100), (40087, "h", {"unit": 200}, 2600), (40351, "H", {}, 6000),
        (40314, "H", {}, 2000), (40334, "H", {}, 0), (40345, "H", {}, 5000), (40369, "H", {}, 0xFFFF),
    ],
    "solaredge": [
        (40206, "h", {}, -2600), (40100, "h", {}, -1100), (40107, "H", {}, 1), (0xE174, "f", LOW, 2000),
        (0xE184, "f", LOW, 60), (0xE142, "f", LOW, 10_000), (0xE186, "I", LOW, 3), (0xF70D, "H", {}, 0xFFFF),
    ],
    "victron": [(820, "hhh", {}, (866, 867, 867)), (842, "hHH", INPUT, (2000, 60, 1))],
    "sma": [(30865, "ii", {}, (2600, 0)), (31393, "II", {}, (2000, 0)), (30845, "I", {}, 60)],
    "huawei": [(37113, "i", {}, -2600), (37765, "i", {}, 2000), (37760, "H", {}, 600), (32064, "i", {}, 900)],
    "sungrow": [(13009, "i", LOW | INPUT, -2600), (5213, "i", LOW | INPUT, -2000), (13021, "hH", INPUT, (-2000, 600))],
    "goodwe": [(36025, "i", {}, -2600), (35182, "i", {}, -2000), (37007, "H", {}, 60)],
    "deye": [(625, "h", {}, 2600), (590, "h", {}, -2000), (588, "H", {}, 60)],
    "eastron-sdm120": [(0x0C, "f", INPUT, 2600), (0x48, "f", INPUT, 1000)],
    "eastron-sdm230": [(0x0C, "f", INPUT, 2600)],
    "eastron-sdm630": [(0x34, "f", INPUT, 2600), (0x46, "f", INPUT, 50)],
    "gavazzi-em24": [(0x28, "i", LOW, 26_000), (0x0B, "H", {}, 71), (0x5C, "i", LOW, 10_000)],
    "gavazzi-em24-ethernet": [(0x28, "i", LOW, 26_000), (0x0B, "H", {}, 1648), (0x33, "H", {}, 500)],
    "gavazzi-em340": [(0x28, "i", LOW | INPUT, 26_000), (0x0B, "H", {}, 341), (0x0A, "i", LOW, 3984)],
}  # fmt: skip


def charging(kind, **options):
    rig = Rig(kind, **options)
    rig.write(SEQUENCES[kind][0])
    return rig


def refusal(call, *args, **options):
    with pytest.raises(Refusal) as caught:
        call(*args, **options)
    return caught.value.code


@pytest.mark.parametrize("kind", READINGS)
def test_readings(kind):
    rig = Rig(kind)
    rig.bench.house.set_power(-2000)
    for address, layout, how, expected in READINGS[kind]:
        assert rig.read(address, layout, **how) == expected, address


@pytest.mark.parametrize("kind", SEQUENCES)
def test_charge_discharge_release(kind):
    rig = Rig(kind)
    for writes, expected_w in zip(SEQUENCES[kind], (-2000, 3000, 600), strict=False):
        rig.write(writes)
        assert rig.battery_w(after_s=1) == expected_w
    assert not rig.bench.state().commanded


@pytest.mark.parametrize("kind", SEQUENCES)
def test_a_command_lasts_as_long_as_its_timer_or_for_ever(kind):
    rig, lasts_s = charging(kind), SEQUENCES[kind][3]
    assert rig.battery_w((lasts_s or 3600) - 1) == -2000
    assert rig.battery_w(2) == (600 if lasts_s else -2000)


@pytest.mark.parametrize("kind", SEQUENCES)
@pytest.mark.parametrize(
    ("fault", "expected_w"),
    [
        ({"ignore_commands": True}, [600, 600]),
        ({"undo_after_s": 10}, [-2000, 600]),
        ({"command_delay_s": 10}, [600, -2000]),
    ],
)
def test_faults_of_commands(kind, fault, expected_w):
    rig = Rig(kind)
    rig.device.set_faults(**fault)
    rig.write(SEQUENCES[kind][0])
    assert [rig.battery_w(9), rig.battery_w(2)] == expected_w


def test_timers_that_are_shorter_than_documented_or_dead():
    for fault, after_s, expected_w in (({"watchdog_s": 10}, 11, 600), ({"dead_timer": True}, 99, -2000)):
        rig = Rig("sunspec-battery")
        rig.device.set_faults(**fault)
        rig.write(SEQUENCES["sunspec-battery"][0])
        assert rig.battery_w(after_s) == expected_w


def test_writes_are_counted_by_register_and_refusals_are_not():
    rig = charging("goodwe")
    rig.write({47512: 100})
    assert refusal(rig.write, {47511: 99}) == 3
    assert refusal(rig.write, {35182: 1}) == 2
    assert rig.device.writes == {47511: 1, 47512: 2}


@pytest.mark.parametrize(("timer", "expected_w"), [("write", 600), ("message", -2000), ("none", -2000)])
def test_what_restarts_the_fronius_timer(timer, expected_w):
    rig = charging("fronius", timer=timer)
    rig.now += 50
    rig.read(40000)
    assert rig.battery_w(50) == expected_w
    assert rig.battery_w(100) == (-2000 if timer == "none" else 600)


def test_fronius_quirks():
    rig = charging("fronius")
    assert refusal(rig.write, {40356: 1000}) == 3  # an empty window
    rig.write({40351: 1, 40360: 0})  # a read-only point is dropped, and grid charging is off
    assert (rig.read(40351), rig.battery_w()) == (6000, -900)
    rig.write({40348: 0, 40350: 6100})  # a reserve above the charge
    assert rig.battery_w() == -500
    assert (rig.battery_w(3600), rig.bench.state().stored_wh) == (0, pytest.approx(6100))
    assert Rig("fronius", floats=True, unknown_models=1).read(40373) == 124


def test_solaredge_parks_after_its_timeout_unless_the_default_mode_was_set():
    rig = charging("solaredge")
    rig.write({0xE00A: 0})
    assert rig.battery_w(61) == 0
    assert refusal(rig.write, {0xE00E: 0}) == 2  # half a value
    rig.device.reset_settings()
    assert (rig.read(0xE00E, "f", **LOW), rig.read(0xE004)) == (5000, 4)


def test_solaredge_gives_pv_the_first_call_on_its_ac_limit():
    rig = charging("solaredge", ac_limit_w=3000)
    rig.write(SEQUENCES["solaredge"][1])
    assert rig.battery_w() == 2100


def test_victron_external_control_ends_in_pass_through():
    rig = Rig("victron")
    rig.write({37: 2000}, unit=227)
    assert rig.battery_w() == 600
    rig.write({2902: 3})
    rig.write({37: 1000, 40: [500, 500]}, unit=227)
    assert [rig.battery_w(59), rig.battery_w(2), rig.read(31, unit=227)] == [-2000, 0, 8]
    assert refusal(rig.read, 820, "25H") == refusal(rig.write, {37: 0}) == 2


def test_sma_takes_whole_values_and_the_whole_limit_set():
    rig = Rig("sma")
    assert refusal(rig.read, 30845) == 2
    assert rig.read(40149, "I") == 0x8000_0000
    rig.write({40236: i32(2424), 40793: words("4I", 0, 5000, 0, 0)})
    assert rig.battery_w() == 600
    rig.write({40801: i32(0)})
    assert [rig.battery_w(299), rig.battery_w(2)] == [0, 600]


def test_huawei_limits_never_lapse():
    rig = Rig("huawei")
    assert refusal(rig.write, {47077: i32(5001)}) == 3
    rig.write({47077: i32(0)})
    assert rig.battery_w(86_400) == 0


def test_sungrow_heartbeat_and_old_firmware():
    rig = charging("sungrow", old_firmware=True)
    assert (rig.read(13021, **INPUT), rig.read(13000, **INPUT)) == (2000, 0b10)
    assert refusal(rig.read, 5213, "i", **INPUT) == 2
    rig.write({13049: 3, 13079: 30})
    assert [rig.battery_w(29), rig.battery_w(2)] == [-2000, 600]


def test_meters_refuse_reads_that_real_ones_refuse():
    assert refusal(Rig("eastron-sdm630").read, 1, "f", **INPUT) == 2
    assert refusal(Rig("eastron-sdm630").read, 0, "82H", **INPUT) == 3
    assert refusal(Rig("gavazzi-em24").read, 0, "12H") == 3


@pytest.mark.parametrize(("settings", "raw"), [({}, -10_000), ({"0x1103": 0}, 10_000)])
def test_an_em340_in_mode_a_shows_export_as_import(settings, raw):
    rig = Rig(DeviceSpec("gavazzi-em340", settings=settings))
    rig.bench.house.set_power(1600)
    assert rig.read(0x28, "i", **LOW) == raw


def test_faults_of_readings():
    rig = Rig("sunspec-meter", reversed=True)
    rig.bench.house.set_power(-2000)
    rig.device.set_faults(changing_scale_factors=True)
    reads = [rig.read(40088, "5h")[::4] for _ in range(12)]
    assert set(reads[::2]) == set(reads[1::2]) == {(-2600, 0), (-260, 1)}
    rig.device.set_faults(changing_scale_factors=False, counter_dip=True, asleep=True)
    assert (rig.read(40088, "h"), rig.read(40116, "I")) == (0, 9_000_000)
    rig.device.set_faults(asleep=False, lag_s=3)
    rig.now += 10
    rig.bench.house.release()
    rig.now += 2
    assert rig.read(40088, "h") == -2600
    rig.now += 2
    assert rig.read(40088, "h") == 0
    rig.device.set_faults(missing_registers=[40090])
    assert refusal(rig.read, 40088, "5h") == 2
    rig.device.set_faults(exception=6)
    assert refusal(rig.read, 40000) == 6


def test_a_restart_is_all_ones_then_silence_then_a_fresh_start():
    rig = charging("sma")
    rig.device.restart()
    assert (rig.read(30581, "I"), rig.device.silent) == (0xFFFF_FFFF, False)
    rig.now += 6
    assert rig.device.silent
    rig.now += 30
    assert (rig.device.silent, rig.read(31397, "QQ"), rig.battery_w()) == (False, (0, 6), 600)


def test_pv_inverters_share_the_roof():
    rig = Rig("sunspec-pv", "sunspec-pv", "huawei")
    assert [device.unit for device in rig.bench.devices] == [1, 2, 3]
    assert rig.read(40084) == 450
    assert rig.bench.device("huawei").read(3, 3, 32064, 2) == [0, 0]


@pytest.mark.parametrize(
    "kind", [kind for kind in KINDS if kind != "replay" and KINDS[kind].protocol == "modbus"]
)
@pytest.mark.parametrize(
    "house", [HOUSE, HouseSpec(), HouseSpec((9e4,), (-1.0,), battery=BatterySpec(1e6, 1e5, 0))]
)
def test_any_request_gets_an_answer_and_leaves_the_house_sane(kind, house):
    rng, rig = random.Random(kind), Rig(kind, house=house)
    addresses = [*rig.device.settings, 0, 40_000, 65_535]
    for _ in range(150):
        count = rng.choice([0, 1, 1, 2, 2, 3, 200])
        values = [rng.choice([0, 1, 2, 3, 4, 802, 0x7FC0, 0x8000, 0xFFFF]) for _ in range(min(count, 3))]
        function = rng.choice([3, 4, 6, 16, 16, 16, 43])
        pdu = struct.pack(">BHH", function, rng.choice(addresses), count)
        if function == 16:
            pdu += struct.pack(f">B{len(values)}H", 2 * len(values), *values)
        assert modbus.answer(rig.device, rng.choice(rig.device.units), pdu)[0] & 0x7F == function
        assert abs(rig.battery_w(rng.uniform(0, 100))) <= rig.bench.house.charge_max_w
    rig.device.restart()
    assert math.isfinite(rig.bench.state().import_wh)
