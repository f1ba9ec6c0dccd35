"""Simulated water heaters."""
