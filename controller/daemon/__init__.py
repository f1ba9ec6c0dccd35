"""Runs a home in the real world: clocks, UDP, zeroconf, SQLite, systemd, web page, MQTT."""
