"""Searches, protocols and bounds: pure logic, with no I/O and no other part of the package."""
