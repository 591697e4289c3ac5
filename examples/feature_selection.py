"""Feature selection in front of a classifier, with k and gamma tuned by cross-validation."""

from tempfile import TemporaryDirectory

import pandas as pd
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, StratifiedKFold
from sklearn.preprocessing import StandardScaler

from mtest import StepDown, make_pipeline

X, y = load_breast_cancer(return_X_y=True, as_frame=True)
grid = {"stepdown__k": [1, 5, 10], "stepdown__gamma": [0.0, 0.2]}
folds = StratifiedKFold(5, shuffle=True, random_state=0)

with TemporaryDirectory() as cache:  # all candidates share each fold's resamples
    test = StepDown(random_state=0, memory=cache)
    pipe = make_pipeline(test, StandardScaler(), LogisticRegression())
    search = GridSearchCV(pipe, grid, cv=folds).fit(X, y)

results = pd.DataFrame(search.cv_results_).rename(columns=lambda name: name.split("__")[-1])
chosen = search.best_estimator_["stepdown"]
# k and gamma were chosen from the data, so only the post hoc bound still has a guarantee.
table = chosen.decide_grid(k=[1, 5, 10], gamma=[0.0, 0.2], max_false_positives=True)
table = table.merge(results[["k", "gamma", "mean_test_score"]]).drop(columns="alpha")
print(table.round(3).to_string(index=False))
