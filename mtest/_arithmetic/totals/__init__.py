"""Means and ratios of long tables, from sums that take one pass over the rows.

The tiles of `moments` hold whole columns and pass over them hundreds of times, mostly to apply the
rules for thin and very skewed columns. With a hundred thousand rows a class, a few sums usually
prove that those rules would change nothing. Only the other columns go to those tiles.
"""
