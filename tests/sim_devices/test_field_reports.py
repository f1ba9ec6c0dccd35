"""What makers and owners report of each inverter: PV under a command, backup, limited modes and settings."""

import socket

import pytest

from sim_devices.bench import BenchSpec, DeviceSpec
from sim_devices.console import Console
from sim_devices.options import Options
from sim_devices.registers import HangUp
from tests.sim_devices.rig import Rig, words
from tests.sim_devices.test_makes import EDGE_REMOTE, INPUT, LOW, SEQUENCES, i32, low_float, refusal
from tests.sim_devices.test_unkind_house import spec

SUNNY = spec(0.8, 4)
CLIPPED = spec(0.8, 6, inverter_kw=5)
EMPTY_AT_NIGHT = spec(0.5, battery={"initial_kwh": 1, "floor_percent": 10})
SMA_HOLD = {40151: i32(802), 40149: i32(0)}
HUAWEI_CHARGE = {47247: i32(315), 47100: 1}
EDGE_CHARGE = SEQUENCES["solaredge"][0]


def sma_limits(in_w, out_w):
    return {40236: i32(2424), 40793: words("5I", 0, in_w, 0, out_w, 0)}


# No discharge, charge at up to 1200 W; and the seconds until the inverter forgets it
LIMITED = {
    "sunspec-battery": ({40438: 60, 40435: [0, 2400], 40428: 3}, 60),
    "fronius": ({40358: 60, 40355: [0, 2400], 40348: 3}, 60),
    "solaredge": (EDGE_REMOTE | {0xE00D: 7, 0xE00E: low_float(1200), 0xE010: low_float(0)}, None),
    "victron": ({2704: [0, 24]}, None),
    "sma": (sma_limits(1200, 0), 300),
    "huawei": ({47075: words("II", 1200, 0)}, None),
    "sungrow": ({33046: [120, 1]}, None),
    "goodwe": ({45353: 30, 45355: 0}, None),
}


def written(kind, writes, house=SUNNY, **options):
    rig = Rig(kind, house=house, **options)
    rig.write(writes)
    return rig


def limited(kind, house):
    options = {"storage_limits": True} if kind == "sunspec-battery" else {}
    return written(kind, LIMITED[kind][0], house, **options)


@pytest.mark.parametrize(
    ("kind", "options", "house", "writes", "battery_w", "pv_w"),
    [
        ("huawei", {}, SUNNY, HUAWEI_CHARGE, -315, 315),
        ("huawei", {}, SUNNY, {47247: i32(4500), 47100: 1}, -4500, 4000),
        ("huawei", {}, SUNNY, {47249: i32(0), 47100: 2}, 0, 0),
        ("huawei", {"forced_pv": "runs"}, SUNNY, HUAWEI_CHARGE, -315, 4000),
        ("huawei", {}, spec(), {47087: 0} | HUAWEI_CHARGE, 0, 0),
        ("huawei", {"grid_setting": "ignored"}, spec(), {47087: 0} | HUAWEI_CHARGE, -315, 0),
        ("sma", {"hybrid": "ac-setpoint"}, SUNNY, SMA_HOLD, -4000, 4000),
        ("sma", {"hybrid": "ac-setpoint"}, spec(0.8, 4, {"initial_kwh": 10}), SMA_HOLD, 0, 0),
        ("sma", {"hybrid": "ac-setpoint"}, SUNNY, SMA_HOLD | {40149: i32(4500)}, 500, 4000),
        ("sma", {"hybrid": "battery-setpoint"}, SUNNY, SMA_HOLD, 0, 4000),
        ("goodwe", {}, CLIPPED, {47511: [12, 3000]}, 3000, 2000),
        ("goodwe", {}, CLIPPED, {47511: [3, 3000]}, 0, 5000),
        ("goodwe", {}, SUNNY, {47511: [2, 0]}, -4000, 4000),
        ("goodwe", {"charge_pv": "surplus"}, SUNNY, {47511: [2, 0]}, -3200, 4000),
        ("solaredge", {}, CLIPPED, EDGE_REMOTE | {0xE00D: 0}, 0, 5000),
        ("solaredge", {}, CLIPPED, EDGE_REMOTE | {0xE00D: 1}, -1000, 6000),
        ("solaredge", {}, SUNNY, EDGE_REMOTE | {0xE00D: 1}, 0, 4000),
        ("solaredge", {}, SUNNY, EDGE_CHARGE, -2000, 2000),
        ("solaredge", {"forced_pv": "runs"}, SUNNY, EDGE_CHARGE, -2000, 4000),
        ("solaredge", {}, spec(), EDGE_CHARGE | {0xE005: 0}, 0, 0),
        ("fronius", {}, CLIPPED, {40355: [0, 0], 40348: 3}, 0, 5000),
        ("fronius", {}, CLIPPED, {40355: 0, 40348: 2}, -5000, 6000),
        ("fronius", {"grid_switch": False}, spec(), SEQUENCES["fronius"][0], 0, 0),
        ("victron", {"dvcc": False}, SUNNY, {2705: 0}, -3200, 4000),
    ],
)
def test_what_a_command_does_to_battery_and_pv(kind, options, house, writes, battery_w, pv_w):
    state = written(kind, writes, house, **options).bench.state()
    assert (state.battery_w, state.pv_w) == (battery_w, pv_w)


def test_a_command_cannot_touch_the_panels_of_another_inverter():
    rig = Rig("huawei", "sunspec-pv", house=SUNNY)
    rig.write(HUAWEI_CHARGE)
    assert (rig.bench.state().pv_w, rig.read(32016)) == (4000, 0)


def test_only_its_string_voltage_shows_that_a_forced_huawei_stands_in_the_sun():
    rigs = [written("huawei", SEQUENCES["huawei"][1], house) for house in (SUNNY, spec(0.8))]
    assert [(rig.read(32064, "i"), rig.read(32016)) for rig in rigs] == [(0, 4500), (0, 0)]


@pytest.mark.parametrize("kind", LIMITED)
def test_a_limited_mode_keeps_the_own_loop_and_lapses_or_stays(kind):
    rig, lasts_s = limited(kind, SUNNY), LIMITED[kind][1]
    for extra_w, expected_w in ((0, -1200), (2500, -700), (4000, 0)):
        rig.bench.house.set_extra_load(extra_w)
        assert rig.battery_w() == pytest.approx(expected_w, abs=10)
    assert rig.battery_w((lasts_s or 3600) - 1) <= 10
    assert rig.battery_w(2) == pytest.approx(800 if lasts_s else 0, abs=10)


@pytest.mark.parametrize("kind", LIMITED)
@pytest.mark.parametrize("obeys", [True, False])
def test_no_discharge_means_darkness_if_backup_obeys_it(kind, obeys):
    rig = limited(kind, spec(0.8, backup={"obeys_commands": obeys}))
    rig.bench.house.set_power_cut(True)
    assert rig.bench.state().dark == obeys


@pytest.mark.parametrize(
    ("kind", "expected"),
    [
        ("sunspec-battery", [(40227, "H", {}, 4600)]),
        ("fronius", [(40350, "H", {}, 1500), (40124, "H", {}, 4600), (40151, "H", {}, 4600)]),
        ("solaredge", [(0xE008, "f", LOW, 15), (0xF304, "f", LOW, 4600), (0xE002, "f", LOW, 3000)]),
        ("victron", [(2901, "H", {}, 150), (2706, "h", {}, 30)]),
        ("sma", [(30231, "I", {}, 4600)]),
        ("huawei", [(47081, "HH", {}, (900, 150)), (30073, "I", {}, 4600), (47415, "Hi", {}, (6, 3000))]),
        ("sungrow", [(13057, "HH", {}, (900, 150)), (5000, "H", INPUT, 46), (13073, "H", {}, 3000)]),
        ("goodwe", [(45356, "H", {}, 15), (47760, "H", {}, 90), (35001, "H", {}, 4600), (47509, "HH", {}, (1, 3000))]),
    ],
)  # fmt: skip
def test_the_owners_settings_show_in_the_registers_and_bind(kind, expected):
    window = {"floor_percent": 15, "ceiling_percent": 90}
    rig = Rig(kind, house=spec(0, 4, window, inverter_kw=4.6, feed_in_kw=3))
    for address, layout, how, value in expected:
        assert rig.read(address, layout, **how) == value, address
    rig.now += 7200
    assert (rig.bench.state().stored_wh, rig.bench.state().grid_w) == pytest.approx((9000, -3000))
    rig.bench.house.set_extra_load(4600)
    rig.now += 86_400
    assert rig.bench.state().stored_wh == pytest.approx(1500)


@pytest.mark.parametrize(("backup_meter", "meter_hertz"), [("off", None), ("live", 5300)])
def test_a_fronius_in_backup(backup_meter, meter_hertz):
    rig = Rig("fronius", backup_meter=backup_meter)
    rig.bench.house.set_power_cut(True)
    assert rig.read(40085) == 5300
    if meter_hertz:
        assert rig.read(40085, unit=200) == meter_hertz
    else:
        assert refusal(rig.read, 40085, unit=200) == 0x0B


def test_an_empty_huawei_stops_for_the_night_and_is_still_on_the_grid():
    rig = Rig("huawei", house=EMPTY_AT_NIGHT)
    assert [rig.read(at) for at in (32089, 32003, 37762)] == [0x030C, 0, 2]
    rig = Rig("huawei")
    rig.bench.house.set_power_cut(True)
    assert [rig.read(at) for at in (32089, 32003, 37100)] == [0x0203, 1, 0]
    with pytest.raises(HangUp):
        rig.read(37100, "HH")


def test_a_huawei_closes_the_connection_when_its_offline_meter_is_read():
    rig = Rig("huawei")
    rig.device.set_faults(meter_lost=True)

    def client():
        replies = []
        for address in (37113, 37100):
            with socket.create_connection(("127.0.0.1", rig.port), 30) as link:
                link.sendall(bytes.fromhex(f"0001000000060103{address:04x}0001"))
                replies.append(link.recv(99)[7:])
        return replies

    assert rig.serve(client) == [b"", b"\3\2\0\0"]


def test_a_forced_charge_wakes_a_battery_that_sleeps_when_empty():
    huawei, sma = (Rig(kind, house=EMPTY_AT_NIGHT, sleeps_when_empty=True) for kind in ("huawei", "sma"))
    assert (huawei.read(37762), refusal(huawei.read, 47087), sma.read(30845, "I")) == (0, 2, 0xFFFF_FFFF)
    huawei.write(HUAWEI_CHARGE)
    sma.write(SEQUENCES["sma"][0])
    assert (huawei.read(37762), huawei.read(47087), sma.read(30845, "I")) == (2, 1, 10)


def test_writes_that_a_huawei_refuses_or_clamps():
    assert refusal(Rig("huawei", login_needed=True).write, {47100: 0}) == 0x80
    rig = written("huawei", {47077: i32(9000)}, over_limit="clamp")
    assert rig.read(47077, "I") == 5000
    rig.device.set_faults(refused_writes=[47077])
    assert refusal(rig.write, {47077: i32(0)}) == 4


@pytest.mark.parametrize(
    ("override_s", "expected_w"), [(180, [600, 550]), (300, [600, 600]), (0, [550, 550])]
)
def test_a_victron_override_of_zero_hides_the_owners_setpoint_until_it_lapses(override_s, expected_w):
    rig = written("victron", {2700: 50, 2716: i32(0)}, spec(0.6), override_s=override_s)
    assert [rig.battery_w(179), rig.battery_w(2)] == expected_w


@pytest.mark.parametrize(
    ("override_s", "steps_s", "expected_w"),
    [(None, [900, 170], -1000), (None, [100, 100], 0), (180, [900], 0)],
)
def test_a_victron_override_outlasts_only_steps_in_which_nobody_could_renew_it(
    override_s, steps_s, expected_w
):
    victron = DeviceSpec("victron", options=Options(override_s=override_s))
    console = Console(BenchSpec(spec(), (victron,)), stepped=True)
    state = console.answer(b'{"now": 1000}')
    console.bench.devices[0].write(100, 2716, i32(1000))
    for step_s in steps_s:
        state = console.answer(b'{"now": %f}' % (state["now"] + step_s))
    assert state["battery_w"] == expected_w


def test_another_write_does_not_renew_a_victron_override():
    rig = written("victron", {2716: i32(1000)}, spec())
    rig.now += 100
    rig.write({2901: 50})
    assert [rig.battery_w(79), rig.battery_w(2), rig.read(2716, "i")] == [-1000, 0, 0]


@pytest.mark.parametrize(("restarted_by", "expected_w"), [("either", -2000), ("mode", -2000), ("timeout", 0)])
def test_what_restarts_the_solaredge_timer(restarted_by, expected_w):
    rig = written("solaredge", EDGE_CHARGE, spec(), restarted_by=restarted_by)
    rig.now += 50
    rig.write({0xE00D: 3})
    assert rig.battery_w(50) == expected_w


def test_solaredge_limits_that_lapse():
    rig = written("solaredge", LIMITED["solaredge"][0], spec(0.8), limits_lapse=True)
    assert [rig.battery_w(59), rig.battery_w(2), rig.read(0xE010, "f", **LOW)] == [0, 800, 5000]


@pytest.mark.parametrize(
    ("second_block", "serials", "blocks"),
    [
        ("battery", 2, [[5000, 5000, 0, 100], [5000, 5000, -600, 20]]),
        ("repeat", 1, [[10_000, 5000, -600, 60]] * 2),
    ],
)
def test_a_second_solaredge_block_adds_no_power(second_block, serials, blocks):
    rig, starts = Rig("solaredge", second_block=second_block), (0xE100, 0xE200)
    assert [[rig.read(at + k, "f", **LOW) for k in (0x42, 0x44, 0x74, 0x84)] for at in starts] == blocks
    assert len({rig.read(at + 0x30, "32s") for at in starts}) == serials
    assert refusal(rig.write, {0xE00E: low_float(9000)}) == 3


@pytest.mark.parametrize(("percent_of", "raw"), [("window", 600), ("capacity", 500)])
def test_a_sungrow_reads_its_charge_within_the_owners_window(percent_of, raw):
    rig = Rig(
        "sungrow", house=spec(battery={"floor_percent": 20, "ceiling_percent": 70}), percent_of=percent_of
    )
    assert rig.read(13022, **INPUT) == raw


def test_a_goodwe_tells_of_its_lost_meter_in_one_register():
    rig = written("goodwe", {47511: [8, 0]})
    assert (rig.read(36004), rig.read(36025, "i")) == (1, 3200)
    rig.device.set_faults(meter_lost=True)
    assert (rig.read(36004), rig.read(36025, "i")) == (0, 0)


def test_where_a_deye_shows_the_grid():
    night = spec(1, battery={"initial_kwh": 0})
    clamp, bare = (Rig("deye", house=night, family="single-phase", clamp=fitted) for fitted in (True, False))
    assert [rig.read(at, "h") for rig in (clamp, bare) for at in (169, 172)] == [500, 1000, 1000, 0]
    rig = Rig("deye", house=night, family="high-voltage", type_code=0x0601)
    assert [rig.read(at) for at in (0, 169, 625)] == [0x0601, 20, 1000]
