"""The logic of one home, with no I/O. The daemon, the backtest and the fault campaign all drive it.

Words beyond docs/glossary.md: slots are numbered from 1970 in UTC. `net_kw` is load less PV, `price` the street's
internal price, and `worth` what one more stored kWh is worth. A home with neither PV nor a battery is passive. A
circle is a group as a joint computation sees it, a seat a place in it, and a script that computation.
"""
