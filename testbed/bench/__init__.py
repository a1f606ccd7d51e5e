"""Operating a bench from outside: the connection to the ER, and the tools built on it."""
