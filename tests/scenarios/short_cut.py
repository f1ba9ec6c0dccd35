"""Hands a driver's Modbus requests straight to the simulated device, to save time.

The frames are the real ones. Sockets and the pauses between requests are left out.
"""

from functools import lru_cache
from unittest import mock

from pymodbus.framer import FramerSocket
from pymodbus.pdu import DecodePDU

from drivers.address import parse_url
from drivers.errors import Silent
from drivers.link import Link
from sim_devices import modbus


def short_cut(benches):
    """A context, for benches that listen already. A unit that no device has is still asked over the link."""
    on_modbus = [device for bench in benches for device in bench.devices if device.protocol == "modbus"]
    devices = {(parse_url(device.url), unit): device for device in on_modbus for unit in device.units}
    for device in set(devices.values()):
        _keep_registers(device)
    over_the_link, framer = Link._exchange, FramerSocket(DecodePDU(False))
    framing = modbus.TcpFraming()

    async def exchange(link, request, *pace, **options):
        if (device := devices.get((link.address, request.dev_id))) is None:
            return await over_the_link(link, request, *pace, **options)
        if device.silent:
            raise Silent(f"Unit {request.dev_id} gave no reply.")
        (asked,) = framing.requests(framer.buildFrame(request))
        reply = framing.frame(asked, modbus.answer(device, asked.unit, asked.pdu))
        return framer.handleFrame(reply, 0, 0)[1]

    return mock.patch.object(Link, "_exchange", exchange)


def _keep_registers(device):
    """A device builds all its registers for each request. They hold while nothing is written and no time passes."""
    build = device.registers

    @lru_cache(maxsize=4)
    def built(unit, function, seen, writes):
        return build(unit, function, seen)

    device.registers = lambda unit, function, seen: built(unit, function, seen, device.writes.total())
