"""What the ER does with a beam after training."""
