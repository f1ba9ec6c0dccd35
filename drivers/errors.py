"""What can go wrong with a device. Each message is a sentence for the owner, with what to try."""


class DeviceError(Exception):
    """A device, or the way to it, failed."""


class Unreachable(DeviceError):
    """The connection or serial port could not be opened, or was closed under us."""


class Silent(DeviceError):
    """No usable reply came in time. A write may have taken effect all the same."""


class Refused(DeviceError):
    """The device answered with a Modbus exception."""

    def __init__(self, code: int, unit: int, address: int) -> None:
        self.code = code
        wrong_unit = f"there is no device with unit {unit} behind this address; try another unit"
        reason = {
            1: "it does not know the function; check the driver",
            2: "it has no such register, or does not allow this; check the driver and its Modbus settings",
            3: "it does not accept the value",
            4: "it reports a failure of its own",
            6: "it is busy; stop any other program that polls it",
            10: wrong_unit,
            11: wrong_unit,
            0x80: "it wants a vendor login; ask the installer to allow unrestricted Modbus TCP",
        }.get(code, "see its manual")
        super().__init__(f"Register {address} was refused with Modbus exception {code}: {reason}.")

    @property
    def no_such_register(self) -> bool:
        return self.code in (1, 2, 3)

    @property
    def no_such_unit(self) -> bool:
        return self.code in (10, 11)


class Declined(Exception):
    """We will not hold the battery now, for the reason given, and it should be released."""
