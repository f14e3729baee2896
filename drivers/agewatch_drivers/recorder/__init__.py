"""Dead-band recorders: a checked binary protocol, and plain text dumps from a serial line or a file."""
