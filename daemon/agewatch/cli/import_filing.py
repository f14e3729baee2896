"""Names of `agewatch.importing`, for programs that import them from here."""

from agewatch.importing import HINTS, NothingToStoreError, refuse_mostly_unread, store_file

__all__ = ["HINTS", "NothingToStoreError", "refuse_mostly_unread", "store_file"]
