"""Radios and meters: a small interface each, and drivers that state their own limits."""
