"""What people read: CSV exports, summaries, plots, report.html and the figures of the paper."""
