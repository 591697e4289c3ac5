"""Thin columns: too few values off the commonest one for a robust standard error to be trusted.

A class that happens to hold no event looks as if it were known exactly, and so does a perfect fit.
Such an estimate is also measured against its error under no effect, which is never that small, and
its draws are normal. docs/thin-columns.md gives the rule and its reasons.
"""
