"""DNP3 over TCP, as a master that only reads.

`source` has the settings, and alone is imported without dnp3py. `link` carries fragments, `objects` reads points from
them, and `master` decides what to ask and what to confirm. dnp3py's own runner is not used: it confirms what it could
not read, and answers none of the outstation's link frames.
"""
