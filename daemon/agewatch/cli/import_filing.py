"""The released place of what `agewatch.importing` holds."""

from agewatch.importing import HINTS, NothingToStoreError, refuse_mostly_unread, store_file

__all__ = ["HINTS", "NothingToStoreError", "refuse_mostly_unread", "store_file"]
