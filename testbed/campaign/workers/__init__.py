"""Simulating trials on other processes, or on a cluster."""
