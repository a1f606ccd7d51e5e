"""What the controller costs, and how well its protocols do."""
