"""IEC 61850 over MMS, as a client that only reads.

`source` has the settings and `references` their names; only these are imported without open61850. `link` keeps that
library's blocking calls on other threads, and everything else runs on the event loop. `points` finds a value with its
quality and time, `blocks` subscribes to a report control block and makes every write, `client` joins reports and polls,
and `listing` serves `probe`.

Reports are not acknowledged. Each has an EntryID, which is stored with its readings and given back to the device on
the next connection.
"""
