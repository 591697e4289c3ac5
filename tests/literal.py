"""The paper's algorithms, written as printed and with no regard for speed."""

from fractions import Fraction
from itertools import combinations
from math import comb, floor

import numpy as np


def exact(number):
    return Fraction(str(number))


def quantile(null, columns, k, alpha, plus_one):
    """Return the 1 - alpha quantile of the k-max: the least x that few enough resamples exceed."""
    k_max = np.sort(null[:, list(columns)], axis=1)[:, -k]
    allowed = floor(exact(alpha) * (len(null) + plus_one)) - plus_one
    return np.inf if allowed < 0 else np.sort(k_max)[-1 - allowed]


def k_fwer(t, null, k, alpha, algorithm, *, n_max=50, plus_one=True, order=None):
    """Return the rejected set and the critical value of each step."""
    order = list(np.argsort(-t, kind="stable") if order is None else order)
    values = [quantile(null, order, k, alpha, plus_one)]
    rejected = [i for i in order if t[i] > values[-1]]
    while algorithm != "single-step" and k <= len(rejected) < len(t):
        remaining = order[len(rejected) :]
        window = len(rejected)
        if algorithm == "streamlined":
            window = k - 1
        elif algorithm == "operative":
            window = max(m for m in range(k - 1, window + 1) if comb(m, k - 1) <= n_max)
        subsets = combinations(rejected[len(rejected) - window :], k - 1)
        values.append(
            max(quantile(null, [*remaining, *own], k, alpha, plus_one) for own in subsets)
        )
        more = [i for i in remaining if t[i] > values[-1]]
        if not more:
            break
        rejected += more
    return set(rejected), values


def fdp(t, null, k, gamma, alpha, algorithm, **options):
    """Algorithm 4.1, from k on."""
    while True:
        rejected, values = k_fwer(t, null, k, alpha, algorithm, **options)
        if not gamma or len(rejected) < k / exact(gamma) - 1 or k == len(t):
            return rejected, values
        k += 1


def augmentation(t, null, k, gamma, alpha):
    n_base, extra = len(k_fwer(t, null, 1, alpha, "generic")[0]), k - 1
    while Fraction(extra + 1, extra + 1 + n_base) <= exact(gamma):
        extra += 1
    return set(np.argsort(-t)[: n_base + extra])


def holm(pvalues, k, gamma, alpha):
    """Equation (6) if gamma is 0, equation (7) if k is 1."""
    s, rejected = len(pvalues), set()
    for j, i in enumerate(np.argsort(pvalues), start=1):
        k_j = max(k, floor(exact(gamma) * j) + 1)
        if exact(pvalues[i]) > k_j * exact(alpha) / (s if j <= k_j else s + k_j - j):
            break
        rejected.add(i)
    return rejected


def empirical_bayes(t, null, guessed_null, k, gamma, alpha):
    for cutoff in np.sort(t):
        false = (guessed_null & (null >= cutoff)).sum(axis=1)
        true = (~guessed_null & (t >= cutoff)).sum(axis=1)
        errors = sum(
            v >= k and Fraction(int(v), int(v + s)) > exact(gamma)
            for v, s in zip(false, true, strict=True)
        )
        if Fraction(1 + int(errors), len(null) + 1) <= exact(alpha):
            return set(np.flatnonzero(t >= cutoff))
    return set()
