"""SelectStepDown beside scikit-learn's selectors on real tables, and write selector.csv.

"selected" counts the columns that each keeps, over all tables; for SelectStepDown only the rejected
ones. "score" is the mean over the tables of a model's score in 5 folds: balanced accuracy for a
logistic regression, or the R^2 of a ridge regression, where a negative one counts as 0. A fold in
which a selector keeps nothing is counted under "empty folds", and scored by a constant prediction.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.feature_selection import SelectFdr, SelectFwe, SelectKBest, f_classif, f_regression
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import balanced_accuracy_score, r2_score
from sklearn.model_selection import KFold, StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from benchmarks.common import progress
from benchmarks.power.real_tables import KINDS, studies
from mtest import SelectStepDown

RESULTS = Path(__file__).with_suffix(".csv")


def selectors(classes, parent):
    score = f_classif if classes else f_regression
    return {
        "SelectStepDown": clone(parent),
        "SelectStepDown(gamma=0.1)": clone(parent).set_params(gamma=0.1),
        "SelectFwe": SelectFwe(score),
        "SelectFdr": SelectFdr(score),
        "SelectKBest(k=10)": SelectKBest(score),
        "all columns": SelectKBest(score, k="all"),
    }


def downstream(selector, X, y, classes):
    """Return a model's mean score behind the selector, and the folds in which that kept nothing."""
    scores, n_empty = [], 0
    folds = (StratifiedKFold if classes else KFold)(5, shuffle=True, random_state=0)
    for train, test in folds.split(X, y):
        kept = selector.fit(X[train], y[train]).get_support()
        model = make_pipeline(StandardScaler(), LogisticRegression() if classes else Ridge())
        if not kept.any():
            model, n_empty = DummyClassifier() if classes else DummyRegressor(), n_empty + 1
        predicted = model.fit(X[train][:, kept], y[train]).predict(X[test][:, kept])
        scores.append((balanced_accuracy_score if classes else r2_score)(y[test], predicted))
    return max(0.0, np.mean(scores)), n_empty


def compare(kind, X, y):
    classes = kind != "a measured y"
    parent = clone(SelectStepDown(random_state=0))  # its clones share resamples, as in a search
    for name, selector in selectors(classes, parent).items():
        selector.fit(X, y)
        kept = selector.decision_.rejected if "StepDown" in name else selector.get_support()
        yield kind, name, kept.sum(), *downstream(selector, X, y, classes)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("golub", help="CSV with a 'class' column and a column for each gene")
    genes = pd.read_csv(parser.parse_args().golub)
    cases = [(kind, *study) for kind in KINDS for study in studies(kind).values()]
    cases.append(("Golub", genes.drop(columns="class").to_numpy(), genes["class"].to_numpy()))
    # scikit-learn warns of constant columns, and of k=10 in narrower tables.
    warnings.filterwarnings("ignore", module="sklearn")
    rows = [row for case in progress(cases, "Tables") for row in compare(*case)]
    found = pd.DataFrame(rows, columns=["y", "selector", "selected", "score", "empty folds"])
    by_selector = found.groupby(["y", "selector"], sort=False)
    table = by_selector.agg({"selected": "sum", "score": "mean", "empty folds": "sum"})
    table = table.round(3).assign(tables=by_selector.size())
    table.to_csv(RESULTS)
    print(table.to_string())


if __name__ == "__main__":
    main()
