"""Every rule that changes a statistic, its resamples or its interval because of the data.

`order.py` lists them all, in the order in which they act, and each has a file of its own.
`interface.py` says what a safeguard is, and `subjects.py` what the other stages hand to one.
`measures/` holds what several of them share, and the limits for "too few" and "too skewed".
"""
