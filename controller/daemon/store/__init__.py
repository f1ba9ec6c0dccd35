"""The ledger's records and a few settings, in one SQLite file."""

from controller.daemon.store.archive import Archive
from controller.daemon.store.schema import FILE_NAME
from controller.daemon.store.store import Store

__all__ = ["FILE_NAME", "Archive", "Store"]
