"""Meters that do not speak Modbus. Each way to reach one is imported only when a home uses it."""
