"""Faults tried on real daemons and simulator processes, in real time, each home in a network namespace."""
