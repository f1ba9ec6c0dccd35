"""Fetches prices and PV forecasts in the background, and keeps them across restarts."""
