"""Multiple testing by resampling, after Romano and Wolf (2007).

``fit`` draws one shared set of resamples; ``decide`` controls the k-FWER or the false discovery
proportion from it.
"""
