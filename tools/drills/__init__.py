"""Faults and imperfections on purpose, to see that the manual's promises hold."""
