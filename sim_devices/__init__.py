"""House physics and Modbus servers that act like real devices."""
