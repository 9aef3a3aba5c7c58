"""What a registration is to do, and what both solvers need to do it."""
