"""Linear permutation statistics, on ranks or other scores."""
