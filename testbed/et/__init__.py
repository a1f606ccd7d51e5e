"""The transmitter's daemon: its lease, its radio."""
