"""Simulated meters, one make to a module."""
