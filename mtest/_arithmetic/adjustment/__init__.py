"""Ratios adjusted for what was known before a randomized experiment (CUPED).

What the covariates predict is taken off each numerator once, without a look at y. The moment tiles
then work on the adjusted columns as on any others. docs/cuped.md gives the rules and their reasons.
"""
