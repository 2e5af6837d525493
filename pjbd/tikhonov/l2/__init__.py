"""The solvers for the penalty ‖Lx‖² without a bound, where x is linear in b."""
