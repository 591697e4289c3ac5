"""Every warning about the data."""
