"""A campaign: its plan, the loop that runs it, and the record that it leaves."""
