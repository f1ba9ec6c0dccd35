"""The simulators over real sockets and ptys, as independent clients see them."""

import os
import re
import socket
import struct
import subprocess
import time

import msgspec
import pytest
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP

from sim_devices.bench import DeviceSpec
from sim_devices.house import BatterySpec, HouseSpec
from sim_devices.modbus import RtuFraming
from sim_devices.record import RecordingFailed, record
from tests.sim_devices.rig import Rig
from tests.support import shared, system_tool


def scan(rig, unit=1):
    client = SunSpecModbusClientDeviceTCP(slave_id=unit, ipaddr="127.0.0.1", ipport=rig.port, timeout=30)
    client.scan()
    assert not [
        model.error_info for model in client.model_list if model.model_id < 64_000 and model.error_info
    ]
    return client


def mbpoll(*args):
    command = [system_tool("mbpoll"), "-0", "-1", "-o", "10", *map(str, args)]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return [float(value) for value in re.findall(r"^\[\d+\]:\s+(\S+)", output, re.MULTILINE)]


def connect(rig):
    return socket.create_connection(("127.0.0.1", rig.port), timeout=30)


def request(transaction, unit=247, pdu=b"\x03\x90\x8f\x00\x01"):
    """By default, a GoodWe's state of charge."""
    return struct.pack(">HHHB", transaction, 0, len(pdu) + 1, unit) + pdu


def reply(link):
    transaction, _, length = struct.unpack(">HHH", link.recv(6, socket.MSG_WAITALL))
    return transaction, link.recv(length, socket.MSG_WAITALL)[1:]


SIXTY_PERCENT = b"\x03\x02\x00\x3c"


@pytest.mark.parametrize("size", [1, 100])
def test_pysunspec2_reads_and_commands_a_battery_of_any_size(size):
    battery = BatterySpec(10.0 * size, 5.0 * size, 4.0 * size)
    rig = Rig(
        "sunspec-battery", "sunspec-meter", house=HouseSpec((1.5 * size,), (0.9 * size,), battery=battery)
    )

    def client():
        control = scan(rig).models[704][0]
        control.WSetRvrtTms.cvalue, control.WSetMod.cvalue, control.WSet.cvalue = 60, 1, -2000 * size
        control.WSetEna.cvalue = 1
        control.write()
        rig.now += 36
        return scan(rig).models, scan(rig, 2).models[203][0]

    models, meter = rig.serve(client)
    assert [port.DCW.cvalue for port in models[714][0].Prt] == [900 * size, -2000 * size]
    assert models[701][0].W.cvalue == -1100 * size
    assert models[702][0].WDisChaRteMaxRtg.cvalue == 4000 * size
    assert models[704][0].WSetRvrtRem.cvalue == 24
    assert (models[713][0].SoC.cvalue, models[713][0].WHRtg.cvalue) == (pytest.approx(50.19), 10_000 * size)
    assert (meter.W.cvalue, meter.TotWhImp.cvalue) == (2600 * size, pytest.approx(1_000_000 + 26 * size))
    assert meter.VA.cvalue is meter.TotVAhImp.cvalue is None


@pytest.mark.parametrize(
    ("kind", "options", "unit", "model", "watts"),
    [
        ("sunspec-meter", {"floats": True, "base_address": 50_000, "unknown_models": 2}, 1, 213, 2600),
        ("sunspec-meter", {"phases": 1, "base_address": 0}, 1, 201, 2600),
        ("sunspec-pv", {"floats": True, "phases": 1}, 1, 111, 900),
        ("fronius", {}, 1, 103, -1100),
        ("fronius", {"floats": True}, 200, 213, 2600),
        ("solaredge", {}, 1, 203, -2600),
    ],
)
def test_pysunspec2_walks_every_chain(kind, options, unit, model, watts):
    rig = Rig(kind, **options)
    rig.bench.house.set_power(-2000)
    assert rig.serve(lambda: scan(rig, unit)).models[model][0].W.cvalue == watts


def test_mbpoll_commands_over_tcp_and_reads_two_units_on_one_pty(tmp_path):
    line = tmp_path / "a line"
    meters = (DeviceSpec(kind, f"pty://{line}") for kind in ("eastron-sdm630", "gavazzi-em340"))
    rig = Rig("goodwe", *meters)

    def client():
        mbpoll("-p", rig.port, "-a", 247, "-r", 47511, "127.0.0.1", 11, 2000)
        rtu = "-m", "rtu", "-P", "none"
        return (
            mbpoll(*rtu, "-a", 1, "-r", 0x34, "-t", "3:float", "-B", line),
            mbpoll(*rtu, "-a", 2, "-r", 0x28, "-t", "4:int", line),
        )

    assert rig.serve(client) == ([2600], [26_000])
    assert not line.is_symlink()


# Unit 1, read holding register 0, and the answer of a low-voltage Deye, with their checksums
RTU_REQUEST, RTU_REPLY = bytes.fromhex("010300000001840a"), bytes.fromhex("01030200057847")


def test_rtu_on_an_existing_serial_port():
    ours, theirs = os.openpty()
    rig = Rig(DeviceSpec("deye", f"rtu://{os.ttyname(theirs)}?baud=19200"))

    def client():
        os.write(ours, RTU_REQUEST)
        return os.read(ours, 100)

    assert rig.serve(client) == RTU_REPLY
    os.close(ours)
    os.close(theirs)


def test_rtu_frames_are_found_among_noise_and_in_pieces():
    framing = RtuFraming()
    stream = b"\x01\x10\xff" * 200 + RTU_REQUEST + RTU_REQUEST[:5] + RTU_REQUEST
    found = [
        request for at in range(0, len(stream), 13) for request in framing.requests(stream[at : at + 13])
    ]
    assert [request.pdu for request in found] == [RTU_REQUEST[1:-2]] * 2


def test_faults_of_a_link():
    rig = Rig("goodwe")

    def client():
        with connect(rig) as link:
            link.sendall(request(1, unit=9))
            assert reply(link) == (1, b"\x83\x0b")
            rig.faults(wrong_transaction_id=True)
            link.sendall(request(7))
            assert reply(link) == (6, SIXTY_PERCENT)
            rig.faults(wrong_transaction_id=False, late_s=0.2)
            start = time.monotonic()
            link.sendall(request(8))
            assert reply(link) == (8, SIXTY_PERCENT)
            assert time.monotonic() - start >= 0.19
            rig.faults(late_s=0, unanswered_writes=True, single_client=True)
            standby, broadcast = b"\x06\xb9\x97\x00\x08", b"\x06\xb9\x98\x00\x05"
            link.sendall(request(9, pdu=standby) + request(10, unit=0, pdu=broadcast) + request(11))
            assert reply(link) == (11, SIXTY_PERCENT)
            assert (rig.device.settings[47511], rig.device.settings[47512]) == (8, 5)
            with connect(rig) as second:
                assert second.recv(1) == b""
            rig.faults(offline=True)
            assert link.recv(1) == b""
        with pytest.raises(ConnectionRefusedError):
            connect(rig)
        rig.faults(offline=False)
        with connect(rig) as link:
            link.sendall(request(12))
            assert reply(link) == (12, SIXTY_PERCENT)
            link.sendall(b"GET / HTTP/1.1\r\n")
            assert link.recv(1) == b""

    rig.serve(client)


@pytest.mark.parametrize("fault", [{"silent": True}, {"warm_up_s": 600}])
def test_one_unit_is_silent_while_its_neighbour_answers(fault):
    rig = Rig("goodwe", "sunspec-meter")
    rig.device.set_faults(**fault)

    def client():
        with connect(rig) as link:
            link.sendall(request(1) + request(2, unit=1))
            return reply(link)[0]

    assert rig.serve(client) == 2


@pytest.mark.parametrize(
    ("kind", "url"),
    [
        ("solaredge", "tcp://127.0.0.1:0"),
        ("sma", "tcp://127.0.0.1:0"),
        ("sungrow", "rtu+tcp://127.0.0.1:0"),
        ("eastron-sdm120", "pty://"),
    ],
)
def test_a_recording_replays_what_the_device_showed_and_wrote_nothing(kind, url, tmp_path):
    rig = Rig(DeviceSpec(kind, url))
    path = tmp_path / "capture.json"
    path.write_bytes(msgspec.json.encode(rig.serve(lambda: record(rig.device.url, kind, pause_s=0))))
    replay = Rig("replay", capture=str(path), gaps="refuse").device
    for function in {3, 4}.intersection(rig.device.functions):
        shown = rig.device.registers(rig.device.unit, function, rig.device.seen())
        assert replay.registers(1, function, replay.seen()) == shown
    assert not rig.device.writes


def test_a_recording_leaves_out_only_what_the_device_refuses():
    rig = Rig("gavazzi-em24")
    rig.device.set_faults(missing_registers=[0x5C, 0x5D])
    capture = rig.serve(lambda: record(rig.device.url, "gavazzi-em24", pause_s=0))
    recorded = {start + k for start, words in capture.holding.items() for k in range(len(words))}
    assert set(range(0x60)) - recorded == {0x5C, 0x5D}
    with pytest.raises(RecordingFailed, match="check the unit"):
        rig.serve(lambda: record(rig.device.url, "gavazzi-em24", unit=5, pause_s=0))


def test_real_captures_replay():
    outback = Rig("replay", capture=str(shared("devices/outback-sunspec-700.json")))
    assert outback.serve(lambda: scan(outback)).models[702][0].WMaxRtg.cvalue == 7680
    solaredge = Rig("replay", capture=str(shared("devices/solaredge-se10k-storedge.json")))
    assert solaredge.read(40206, "5h") == (3484, 0, 0, 0, 0)
    eastron = Rig("replay", capture=str(shared("devices/eastron-sdm630.json")))
    assert eastron.read(0x34, "f", function=4) == pytest.approx(1820.892)
