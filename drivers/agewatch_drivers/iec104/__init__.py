"""IEC 60870-5-104, in both roles.

`link` frames, numbers and times the messages, `asdu` reads and writes their contents, and `outstation` answers a
master's requests. None of the three does I/O or reads a clock. `connection` joins a link to a socket.
`source` and `settings` have the site file's keys, and `master` is the source's loop on one connection.
"""
