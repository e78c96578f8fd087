"""What --method cg takes in memory and time."""
