"""Runs in a sandbox: breaks a sound street of four in one way, and prints the breaches before and after."""

import asyncio
import json
import sys

from tests.campaign.real import campaign, homes, sandbox
from tests.campaign.real import watch as watching


async def reconfigure(home, watch, **battery):
    await home.stop_daemon()
    config = json.loads((home.folder / "home.json").read_text())
    config["battery"] |= battery
    (home.folder / "home.json").write_text(json.dumps(config))
    home.start_daemon()
    await watch.until("it is back", lambda: watch.plan_of(watch.homes))
    await watch.wait(15)


async def limit(watch):
    await reconfigure(watch.homes[0], watch, discharge_kw=3)


async def reserve(watch):
    await reconfigure(watch.homes[3], watch, reserve_percent=5)


async def timer(watch):
    await watch.homes[0].state(faults={"dead_timer": True})
    await watch.wait(homes.REVERT_S)
    await watch.homes[0].kill()
    await watch.wait(2 * homes.REVERT_S)


async def split(watch):
    watching.PATIENCE_S = 15
    watch.homes[0].host.lose(100)
    await watch.recovery()


async def parting(watch):
    watch.homes[0].host.lose(100)
    await disturbed(watch)


async def movement(watch):
    await watch.homes[0].state(extra_load_w=-14_000)
    await disturbed(watch)


async def stall(watch):
    await watch.homes[0].state(faults={"late_s": 0.6})
    await disturbed(watch)


async def disturbed(watch):
    watching.SLOT_S = 10
    await watch.undisturbed(15, watch.homes[1])


async def main(name):
    _, watch = await campaign.on_one_bridge("broken", 4)
    for home in watch.homes:
        home.start_daemon()
    await watch.recovery()
    before = watch.verdict()
    await globals()[name](watch)
    print(json.dumps([before, watch.verdict()]), flush=True)
    await asyncio.gather(*(home.stop_daemon() for home in watch.homes))
    await asyncio.gather(*(home.stop_bench() for home in watch.homes))


if __name__ == "__main__":
    sandbox.move_in()
    asyncio.run(main(sys.argv[1]))
