"""Filling the cache, keeping it, and storing it."""
