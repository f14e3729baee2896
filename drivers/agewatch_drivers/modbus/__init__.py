"""Modbus RTU and TCP, as a client that only reads."""
