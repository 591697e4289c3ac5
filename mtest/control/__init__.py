"""Error control: the paper's algorithms, on plain arrays of statistics and their draws.

The paper is Romano and Wolf (2007). The modules here share these words and symbols:

    s          the number of hypotheses that are tested
    B          the number of resamples
    score      a statistic, turned so that larger is stronger: |t| in a two-sided test
    rank       a hypothesis' place when the scores are sorted, from 0 for the strongest to s - 1
    T[r]       the observed score at rank r, so that T[0] >= T[1] >= ...; shape (s,)
    T*[b, r]   its draw: the score of the same hypothesis in resample b; shape (B, s)
    cache      the stored draws, a row for each resample and a column for each hypothesis. Its
               columns are in the user's order, not by rank, and some may not be tested
    k-max      the k-th largest of some values, so that the 1-max is the maximum
    in play    the hypotheses over which a k-max is taken
    against    a resample counts against rank r if its k-max is at least T[r]
    allowed    the most resamples that may count against a hypothesis that is rejected

Every procedure rejects the ranks below some number. So after r rejections, rank r is the next to be
judged, and one integer stands for both.

Start with `_rates` and `_evidence`, which define the question, and go on to `_stepdown`. That rests
on `_tail`, `_sweep` and `_subsets` for its speed.
"""
