"""Error control: the paper's algorithms on arrays, and the `Decision` that they reach."""
