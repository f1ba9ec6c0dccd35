"""The logic of one home, with no I/O. The daemon, the backtest and the fault campaign all drive it."""
