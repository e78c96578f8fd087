"""The parts of --method sparse."""
