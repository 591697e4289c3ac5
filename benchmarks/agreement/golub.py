"""Compare with multtest's permutation maxT on the leukaemia data of Golub et al. (1999)."""

import argparse

import pandas as pd

from benchmarks.common import publish, say
from mtest import StepDown


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", help="CSV with a 'class' column and a column for each gene")
    parser.add_argument("answers", help="CSV of mt.maxT's 'gene' and 'adjusted_pvalue'")
    parser.add_argument("--write", action="store_true", help="update docs/migrating.md")
    arguments = parser.parse_args()
    X = pd.read_csv(arguments.data)
    y = X.pop("class")
    theirs = pd.read_csv(arguments.answers, index_col="gene")["adjusted_pvalue"]
    say("Fitting with 99,999 permutations ...")
    decision = (
        StepDown(resampler="permutation", n_resamples=99_999, random_state=0).fit(X, y).decision_
    )
    gap = abs(decision.adjusted_pvalues - theirs[X.columns]).max()
    text = (
        f"The adjusted p-values of the {X.shape[1]:,} genes differ by at most {gap:.4f}. At 0.05, "
        f"mtest rejects {decision.n_rejected} and multtest {(theirs <= 0.05).sum()}."
    )
    publish("migrating.md", "golub", text, arguments.write)
    print(StepDown(random_state=0).fit(X, y).decision_)


if __name__ == "__main__":
    main()
