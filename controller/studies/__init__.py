"""Runs homes on a bench or in memory: plan, demo, backtest, benchmarks, faults, plots."""
