"""Pickles that every later release can open, and the migration of the oldest ones."""
