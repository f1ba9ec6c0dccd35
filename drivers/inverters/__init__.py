"""The logic that a register map alone cannot express, one make to a module. Each exports `DEVICE`.

What each make tells besides its ratings:

- sunspec: the AC limit; the floor with model 124 or 802; the ceiling with 802.
- fronius: the floor and the AC limit.
- solaredge: the floor, the AC and feed-in limits, and a ban on grid charging.
- victron: the floor and the feed-in limit.
- sma: a Tripower's AC limit.
- huawei: floor, ceiling, the AC and feed-in limits, and a ban on grid charging.
- sungrow: the floor as 0 %, the ceiling as 100 %, and the AC and feed-in limits.
- goodwe: floor, ceiling, and the AC and feed-in limits.
- kostal: floor, ceiling and the AC limit.
- solax: the floor in self use, and the AC and feed-in limits.
- deye: the AC limit, and a feed-in limit of zero.

A ban's switch is not written. Only `charge_from = "any"`, written out, lets a charge switch it on until the next
release.

To add a make, write three files of one name: a map in `drivers/maps/` with `logic` set to that name, a module in
`drivers/inverters/` whose `DEVICE` returns a `Control`, and a simulator in `sim_devices/inverters/`. They are
found by their names. A `Control` says which ranges it offers and gives the writes for a range, for the own mode
and for the release; `drivers/inverters/goodwe.py` is the shortest. Saving settings, pacing and reading back are
done for it. Then enter it in `tests/drivers/test_contract.py` and `test_ranges.py`, which hold every make to the
same promises.
"""
