"""Simulated inverters, one make to a module."""
