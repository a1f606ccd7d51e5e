"""report.html, and the blocks of a page."""
