"""Serving results to a SCADA master, over Modbus TCP and IEC 104.

Once a second, `live` has `results` read the mapped values on the query thread, and puts them on the `board`. The
servers answer from the board alone, on the event loop, so a master's polls cost no computing. The board judges each
value by the clock as it is read, so values go stale even if every other thread has stopped.
"""
