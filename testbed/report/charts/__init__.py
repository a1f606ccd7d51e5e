"""What each figure shows: a table of rows, and a choice of x, y, lines and panels."""
