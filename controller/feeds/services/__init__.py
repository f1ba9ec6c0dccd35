"""One module for each service, which holds it as `SERVICE`.

Users name a service as its module is named, with hyphens for underscores. All are imported together, so a
module imports anything heavy, such as an XML parser, only where it uses it.

To add one, make its `SERVICE` a `PriceService` or `PvService` with an address, limit, `query` and `read`.
`awattar.py` is a short one to start from. Add a test with a sample reply, and its row to docs/prices.md.

What the module sets, by the form of the reply:

- A JSON object: `json_keys`: keys that only this service's replies have.
- A JSON list of objects: The same, and `json_list`.
- XML, CSV or other text: `recognises_text`.

`coopgrid inspect`, backtests and `price_file` then read its saved replies too. Requests are GETs with any token
in the address; a service that wants a POST or a header needs a change to `controller/feeds/client.py`.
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
