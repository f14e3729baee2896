"""Serial lines: ports on this machine or on a terminal server, and the protocols spoken over them."""
