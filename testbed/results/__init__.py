"""What a campaign leaves: the quantities, the database that holds them, and how it is written and read."""
