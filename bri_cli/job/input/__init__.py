"""From what the user gave to the question that is asked."""
