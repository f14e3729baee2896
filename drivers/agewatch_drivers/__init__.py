"""Transports and decoders that turn devices and files into readings."""
