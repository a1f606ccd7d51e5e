"""Holds a schedule, or a null, while the carriers drift. docs/tracking.md goes through these files in order."""
