"""Local solvers. They propose set-points, and prove nothing."""
