"""Measuring a bench from power readings alone, with no I/O. Trials and bench tools drive the same code.

`stimulus` says what the ETs do. `level`, `response`, `balance` and `beat` judge the readings of one meter.
`measurements` joins the two, and looks again for as long as a judge is unsure.
"""
