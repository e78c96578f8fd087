"""The paper's recursion, and its form on principal frames."""
