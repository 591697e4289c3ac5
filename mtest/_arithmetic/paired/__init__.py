"""Hypotheses about pairs of columns.

A statistic's `_paired` returns a `PairTable`, which has an outcome for each pair. The engine reads
it a few outcomes at a time, as it reads any table, so the table of all pairs is never built. A tile
gets its outcomes' parts stacked, (parts, rows, outcomes), and their weights in `design.pairs`.
"""
