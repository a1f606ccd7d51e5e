"""Reading files as people save them, and writing text so that it stays text."""
