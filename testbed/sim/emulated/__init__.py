"""Devices that the real drivers can talk to, on loopback and on the simulated air."""
