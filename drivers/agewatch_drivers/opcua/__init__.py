"""OPC UA over TCP, as a client that only reads.

`source` has the settings and `nodes` the names of points; both are imported without asyncua. `session` opens a secure
session with the files that `certificates` reads, and carries requests. `reader` is the loop of one connection: it takes
changes from `subscription`, fills gaps from `history`, and reads every point at each refresh. `browse` serves `probe`.

asyncua's own subscriptions are not used: they acknowledge what they could not read or hand over.
"""
