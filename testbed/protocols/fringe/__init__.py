"""Fringe training, on one clock or on several."""
