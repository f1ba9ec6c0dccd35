"""Faults tried on real daemons and simulator processes, in real time, each home in a network namespace.

`make faults ARGS=real` takes four to five minutes, and 20 with `--long`. It needs `iproute2`, `nftables`, and
root or user namespaces; without them it says so and tries nothing. It runs in namespaces with no link to the
machine's network, and leaves nothing behind, even when killed. `--seed` picks the victims, but the timing does
not repeat.

Ten daemons run in real time on one bridge, each with its own `coopgrid sim`: slots of one minute, `cycle_s = 1`,
`revert_s = 10`, `patience = 0.3`. The best plan has every battery at its owner's limit or on its reserve.
Promises 1, 2 and 9 are judged from outside, twice a second, by the simulators' state and the daemons' status.
Under unwelcome input the street must also agree on a new plan, with no home left out, no battery moved and four
cycles in five kept.

`--long` also strikes with loss, a split, a kill, a freeze and a move at once.
"""
