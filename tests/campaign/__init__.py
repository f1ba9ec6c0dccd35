"""The fault campaign: `make faults`. docs/safety.md says what must hold, and docs/figures.md what was seen.

Ways to run it:

    make faults                       # exits with 1 after a breach
    make faults ARGS=--long           # over 5,000 street-days, and a year of soak
    make faults ARGS="--long --piece 2/8"    # the second eighth of its seeds
    make faults ARGS="--seed 25"      # replays one street-day
    make faults ARGS="fuzz soak"      # only these parts

The parts:

- `days`: Runs the daemon's logic for 1 to 12 homes on a simulated clock, network and devices, under up to five of
  30 kinds of fault at once: loss up to 50 %, delay, duplication, reordering, splits, crashes within a step, wrong
  clocks, both clock changes, bad readings, power cuts, a disobedient battery, a full disk, other street files,
  prices and versions, strangers, replays, a lying member, overrides. Many strike just as homes plan or settle.
  One street in seven has cars, tanks, fees or peaks.
- `fuzz`: Spoils sealed messages, cases, home and street files, workbooks, P1 telegrams, OCPP calls, proposals and
  invitations. Each must be refused, or used without a crash.
- `limits`: Gives the real command files past the limits, with 1 GiB of memory and 10 s of CPU time.
- `lives`: Lives through three weeks of gaps, new meters, restores, lost cards and keys, old clocks, joining,
  leaving, sold houses, renames, typos, wrong prices and votes on new tariffs, in streets of one to six and slots
  of three hours. A third steer batteries, cars and tanks. Payments are checked before and after the corrections
  that the statements ask for.
- `wired`: Runs two whole daemons and their drivers for days on the unkind bench, at a cycle of 30 s on a virtual
  clock, with each make of inverter, charger and heater in turn. Boards die, and the tariff is changed.
- `upgrades`: Starts three daemons of release 0.1.0, taken from git, and upgrades them one at a time within a
  week.
- `soak`: Runs two homes for weeks, with the real ledger file and log, and a restless setpoint through the Fronius
  driver.
- `real`: Runs ten daemons in network namespaces, with real multicast, nftables, `kill -9`, a frozen process, a
  changed address, a router, false zeroconf records and a flood.

To keep a day cheap, most have slots of two hours, a horizon of five slots and cycles an hour apart, with more
around each boundary and fault; one in 30 uses CoDES. One run in 59 is two hours at the daemon's own settings.
`make test` has a quick part, and shows that each check fails when the code is broken on purpose. It also fuzzes
SunSpec chains, feed replies and meter files.

How each promise is checked:

1. Every command, for as long as it could stay in force, and every choice of the own mode.
2. The inverter's state, at every cycle.
3. Against a *twin* of the house that nobody steers: within 0.05 kWh a stay and 2 % of the heat. Both must run
   again once a dead board's command has lapsed.
4. Against the twins. The margin is 2 % of the energy through the meters at the day's top price, plus one filling
   of each store at the widest spread of prices, plus what the twins draw past a connection limit. For PV it is
   1 %.
5. Each payment, with fees and peaks, to three cents and the printed doubt. No counter shows what a steered home
   would have paid alone, so that may be no more than its twin paid, with the margin of promise 4.
6. Every record that any home stores.
7. Its tariff and each plan's fee and peaks, against what its owner answered; and promise 5 under those terms.
8. Every such plan, against HiGHS.
9. All homes hold one plan and follow its sums. Unwelcome datagrams, bad readings and a full disk are no excuse
   even while they last.

A fault widens a check for the home that it hit, by this much each time:

- Stale or absurd readings (promise 1): How far load and charge have moved since the last good one.
- A stuck charge reading (promise 1): For the reserve, 3 % of the capacity, or all of it after a restart. For
  filling, how far the charge has moved since.
- A dead board, an unset clock, lost readings (promise 3; 5): The devices' power until their command lapses; the
  price of 2 kWh, and a peak that the gap may hide.
- A wrong clock (promise 3, 4, 5): What the home could have drawn meanwhile.
- An override, wrong prices, a disobedient battery, a stuck charge reading, a power cut, a lie (promise 4): What
  the devices could have moved meanwhile, at most each store filled and emptied once a day. A power cut widens 3
  alike.
- A member's lie (promise 5, 6, 8): No bound, for the plan or the settlement in which it is told. The home's own
  energy and schedule, and final days, are still checked.
"""
