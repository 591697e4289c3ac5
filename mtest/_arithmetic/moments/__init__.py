"""Means and smooth functions of them, class by class, from sums over each resample."""
