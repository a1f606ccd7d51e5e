"""Runs one trial by driving the two halves of a protocol, over the bus or in the simulator."""
