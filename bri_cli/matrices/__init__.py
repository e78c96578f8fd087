"""One file a kind of matrix. A matrix is only its numbers: labels and files belong to its source in `formats`."""
