"""What can be believed about a trial: known in a simulation, and measured on hardware."""
