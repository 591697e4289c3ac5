"""mtest's results beside published ones."""
