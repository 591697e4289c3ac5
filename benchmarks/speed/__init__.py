"""Time and memory, beside other tools and earlier commits."""
