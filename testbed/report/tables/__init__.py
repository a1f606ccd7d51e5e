"""The summary, the differences, the spots and the exports: numbers, before any drawing."""
