"""The multifrontal method: the recursion of Schur complements on the tree that a sparse matrix allows."""
