"""What a user calls: `DAE` and `solve_dae`."""
