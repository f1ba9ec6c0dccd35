"""OCPP's quirks, the trial of a profile's end, and what the board's listener takes."""

import asyncio
import base64
import contextlib
import json
from itertools import groupby

import aiohttp
import pytest
from ocpp import messages

from controller.simulation.rig import free_port
from drivers.appliance import Surroundings
from drivers.appliance_config import ChargerConfig
from drivers.chargers import ocpp_server
from drivers.chargers.charger import Charger
from drivers.chargers.ocpp_reports import Reports
from sim_devices.specs import CarSpec, Stay
from tests.drivers.appliance_rig import AMP_W, FULL_W, WATCH, Rig, until
from tests.drivers.rig import in_loop

NO_CONSENT = {"accept_no_fail_safe": False}


@pytest.mark.parametrize("quirk", ["watts", "relative", "one-period", "trigger-only", "fixed-settings"])
@in_loop
async def test_a_charger_with_a_quirk_is_steered_and_its_limit_ends(tmp_path, quirk):
    async with Rig(tmp_path, "ocpp", quirks=(quirk,)) as rig:
        await rig.cycle(WATCH, after_s=5000)
        assert set((await rig.keep(6900, 800, step_s=40))[1:]) == {6900}
        assert rig.reading.power_w == pytest.approx(6900, rel=0.01) and not rig.problems
        assert rig.after(421) == FULL_W


@in_loop
async def test_one_that_restarts_when_its_measurands_are_set_is_asked_only_once(tmp_path):
    async with Rig(tmp_path, "ocpp", quirks=("reboots-on-measurands",)) as rig:
        for _ in range(4):
            await rig.cycle(6900)
            await until(lambda: rig.device.connected and rig.device.booted)
        assert rig.power_w == 6900 and list(rig.device.calls).count("ChangeConfiguration") == 2


@pytest.mark.parametrize("quirks", [(), ("remote-start",)])
@in_loop
async def test_one_that_waits_for_a_card_is_started_only_if_the_owner_says_so(tmp_path, quirks):
    async with Rig(tmp_path, "ocpp", quirks=("waits-for-start",), keys={"quirks": quirks}) as rig:
        await rig.keep(6900, 200)
        assert (rig.power_w, "waits for a card" in rig.problems) == ((6900, False) if quirks else (0, True))


@in_loop
async def test_each_new_car_gets_the_limit_again(tmp_path):
    async with Rig(tmp_path, "ocpp", CarSpec(stays=(Stay(0, 50), Stay(55)))) as rig:
        assert (await rig.keep(0, 100))[2:] == [FULL_W, 0, 0]


@in_loop
async def test_it_is_not_paused_until_a_limit_has_been_seen_to_end_and_that_is_remembered(tmp_path):
    async with Rig(tmp_path, "ocpp", keys=NO_CONSENT) as rig:
        powers = await rig.keep(0, 260)
        assert [watts for watts, _ in groupby(powers)] == [FULL_W, 6 * AMP_W, FULL_W, 0]
        await rig.crash()
        assert (await rig.cycle(0)).uncontrollable is None


@pytest.mark.parametrize(
    ("fault", "said"), [("dead_timer", "past its end"), ("ignore_commands", "no effect")]
)
@in_loop
async def test_one_that_fails_the_trial_is_never_paused(tmp_path, fault, said):
    async with Rig(tmp_path, "ocpp", keys=NO_CONSENT, faults={fault: True}) as rig:
        powers = await rig.keep(0, 600)
        assert min(powers) >= 6 * AMP_W and powers[-1] == FULL_W and said in rig.reading.uncontrollable


def told(reports, action, **payload):
    reply = reports.answer(action, payload)
    messages.get_validator(messages.MessageType.CallResult, action, "1.6").validate(reply)
    return reply


def test_each_reply_keeps_to_its_schema_and_late_news_is_dropped():
    reports = Reports(1, lambda: 1.7e9)
    for action in "BootNotification", "Heartbeat", "Authorize", "DataTransfer", "FirmwareStatusNotification":
        told(reports, action)
    told(reports, "StatusNotification", connectorId=1, status="Charging", timestamp="2026-01-01T10:00:00Z")
    told(reports, "StatusNotification", connectorId=1, status="Available", timestamp="2026-01-01T09:00:00Z")
    told(reports, "StatusNotification", connectorId=0, status="Available")
    samples = [
        {"measurand": "Power.Active.Import", "unit": "kW", "phase": phase, "value": "1.2"}
        for phase in ("L1-N", "L2")
    ] + [{"value": "NaN"}, {"value": ""}, {"measurand": "Current.Import", "phase": "N", "value": "9"}]
    values = [{"timestamp": "soon", "sampledValue": samples}]
    told(reports, "MeterValues", connectorId=1, transactionId=77, meterValue=values, extra=1)
    assert (reports.status, reports.power_w, reports.transaction_id) == ("Charging", 2400, 77)
    assert (reports.energy_wh, reports.phase_amps) == (None, ())
    told(reports, "StopTransaction", transactionId=77)
    assert (reports.power_w, reports.transaction_id) == (0, None)


@contextlib.asynccontextmanager
async def listener(tmp_path):
    """The board alone, on the real clock's limits. Yields a way to dial it."""
    (tmp_path / "pw").write_text("sixteen-letters!\n")
    port = free_port()
    config = ChargerConfig(
        url=f"ws://127.0.0.1:{port}/garage", driver="ocpp", password_file=str(tmp_path / "pw")
    )
    charger = Charger(config, Surroundings(tmp_path, lambda: 1.7e9))
    await charger.read()
    async with aiohttp.ClientSession() as client:

        def dial(name="garage", password="sixteen-letters!", protocol="ocpp1.6"):
            login = {"Authorization": "Basic " + base64.b64encode(f"{name}:{password}".encode()).decode()}
            return client.ws_connect(f"ws://127.0.0.1:{port}/{name}", protocols=(protocol,), headers=login)

        dial.port = port
        yield dial
    await charger.close()


async def reply_to(socket, frame):
    await socket.send_str(json.dumps(frame))
    while (reply := await socket.receive_json(timeout=20))[0] == 2:
        await socket.send_json([4, reply[1], "NotImplemented", "", {}])
    return reply


@in_loop
async def test_only_the_configured_charger_with_its_password_gets_in(tmp_path, monkeypatch):
    monkeypatch.setattr(ocpp_server, "_REFUSAL_S", 0)
    async with listener(tmp_path) as dial, dial() as ours:
        for wrong, status in (
            ({"name": "next-door"}, 404),
            ({"password": ""}, 401),
            ({"protocol": "ocpp2.0"}, 400),
        ):
            with pytest.raises(aiohttp.WSServerHandshakeError) as refused:
                await dial(**wrong)
            assert refused.value.status == status
        assert (await reply_to(ours, [2, "a", "Heartbeat", {}]))[:2] == [3, "a"]


@in_loop
async def test_a_bad_message_gets_an_error_and_a_huge_one_ends_the_connection(tmp_path):
    async with listener(tmp_path) as dial, dial() as socket:
        for junk in "{", "[]", "[3]", '[3, "x", {}]', "[" * 50_000, "[2, {}, [], 0]":
            await socket.send_str(junk)
        assert (await reply_to(socket, [2, "a", "MeterValues", {"meterValue": 3}]))[2] == "FormationViolation"
        assert (await reply_to(socket, [2, "b", "Dance", {}]))[2] == "NotImplemented"
        await socket.send_str(" " * (ocpp_server.MAX_MESSAGE_BYTES + 1))
        async with asyncio.timeout(20):
            async for _ in socket:
                pass
        assert socket.closed


@in_loop
async def test_a_long_queue_is_slowed_down_and_answered_whole(tmp_path, monkeypatch):
    monkeypatch.setattr(ocpp_server, "BURST_S", 0.25)
    async with listener(tmp_path) as dial, dial() as socket:
        loop = asyncio.get_running_loop()
        began_s = loop.time()
        assert [(await reply_to(socket, [2, str(n), "Heartbeat", {}]))[1] for n in range(20)] == list(
            map(str, range(20))
        )
        assert loop.time() - began_s > 10 / ocpp_server.MESSAGES_PER_S


@in_loop
async def test_idle_connections_are_few_and_do_not_keep_the_charger_out(tmp_path):
    async with listener(tmp_path) as dial:
        idle = [await asyncio.open_connection("127.0.0.1", dial.port) for _ in range(12)]
        async with dial() as socket:
            assert (await reply_to(socket, [2, "a", "Heartbeat", {}]))[0] == 3
        await until(lambda: sum(not reader.at_eof() for reader, _ in idle) < ocpp_server.MAX_CONNECTIONS)
        for _, writer in idle:
            writer.close()


@pytest.mark.parametrize("limit", ["size", "time", "rate"])
@in_loop
async def test_a_connection_past_a_limit_is_cut_before_it_logs_in(tmp_path, monkeypatch, limit):
    monkeypatch.setattr(ocpp_server, "HANDSHAKE_S", 0.05 if limit == "time" else 600)
    monkeypatch.setattr(ocpp_server, "DIALS_PER_S", 0 if limit == "rate" else 5)
    async with listener(tmp_path) as dial:
        reader, writer = await asyncio.open_connection("127.0.0.1", dial.port)
        if limit == "size":
            writer.write(
                b"GET /garage HTTP/1.1\r\n" + b"".join(b"A%d: %s\r\n" % (n, b"x" * 500) for n in range(20))
            )
        with contextlib.suppress(ConnectionResetError):
            assert await asyncio.wait_for(reader.read(), 20) == b""
        writer.close()
