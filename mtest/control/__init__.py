"""Error control: the paper's algorithms, on plain arrays of statistics and their draws."""
