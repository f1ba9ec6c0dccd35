"""One module for each service, which holds it as `SERVICE`.

Users name a service as its module is named, with hyphens for underscores. All are imported together, so a
module imports anything heavy, such as an XML parser, only where it uses it.
"""

import importlib
import pkgutil
from functools import cache

from controller.feeds.service import PriceService, PvService, Service, WebService


@cache
def all_services() -> dict[str, Service]:
    modules = sorted(module.name for module in pkgutil.iter_modules(__path__))
    return {name.replace("_", "-"): importlib.import_module(f"{__name__}.{name}").SERVICE for name in modules}


def web_services() -> dict[str, WebService]:
    return {name: found for name, found in all_services().items() if isinstance(found, WebService)}


def price_services() -> dict[str, PriceService]:
    return {name: found for name, found in all_services().items() if isinstance(found, PriceService)}


def pv_services() -> dict[str, PvService]:
    return {name: found for name, found in all_services().items() if isinstance(found, PvService)}
