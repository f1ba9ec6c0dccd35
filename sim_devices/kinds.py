"""Every kind of device that the bench can play: each class with a `kind` in these folders."""

import importlib
import pkgutil
from types import ModuleType

from sim_devices import capture, chargers, heaters, inverters, meters
from sim_devices.device import Device


def discover(*packages: ModuleType) -> dict[str, type[Device]]:
    kinds: dict[str, type[Device]] = {}
    for package in packages:
        for entry in pkgutil.iter_modules(package.__path__, f"{package.__name__}."):
            for found in vars(importlib.import_module(entry.name)).values():
                if not (isinstance(found, type) and issubclass(found, Device) and "kind" in vars(found)):
                    continue
                if kinds.setdefault(found.kind, found) is not found:
                    raise RuntimeError(f"two simulators are called {found.kind}; rename that in {entry.name}")
    return kinds


KINDS = discover(inverters, meters, chargers, heaters) | {capture.Replay.kind: capture.Replay}
