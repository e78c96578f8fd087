"""What all methods share: the questions, the solver, the plan and the engine."""
