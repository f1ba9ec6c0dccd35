"""The ledger's records and a few settings, in one SQLite file."""

from controller.store.archive import Archive
from controller.store.schema import FILE_NAME
from controller.store.store import Store

__all__ = ["FILE_NAME", "Archive", "Store"]
