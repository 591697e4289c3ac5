"""Estimates that were made elsewhere, as one family of hypotheses."""
