"""Modbus links, SunSpec and register maps. Knows nothing of the controller."""
