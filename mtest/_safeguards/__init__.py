"""Thin columns: too few values off the commonest one for a robust standard error to be trusted.

A class that happens to hold no event looks as if it were known exactly, and so does a perfect fit.
Such an estimate is also measured against its error under no effect, which is never that small, and
its draws are normal. docs/thin-columns.md gives the rule and its reasons.

The modules, in the order in which to read them:

    linear_form   any estimate as a weighted sum of its column's values
    deviations    the sums over rows that the others need, for dense and sparse columns
    no_effect     the variance and skewness of that weighted sum if y had no effect
    detection     which columns are thin
    rule          their variance, statistic and interval
    stand_ins     their draws
    short_tail    a separate rule, for columns that are not thin but very skewed

A *statistic* is what is compared with the draws. A *pivot* is what is compared with a t
distribution, for the parametric p-value. A rule may change the pivot and leave the statistic.
"""
