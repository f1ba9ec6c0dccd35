"""Simulated car chargers."""
