"""Feature selection in front of a classifier, with k and gamma tuned by cross-validation."""

import numpy as np
import pandas as pd
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from mtest import SelectStepDown, StepDown

measured, y = load_breast_cancer(return_X_y=True, as_frame=True)
noise = pd.DataFrame(np.random.default_rng(0).normal(size=(len(y), 300))).add_prefix("noise ")
X = measured.join(noise)

pipe = make_pipeline(SelectStepDown(random_state=0), StandardScaler(), LogisticRegression())
grid = {"selectstepdown__k": [1, 5, 20], "selectstepdown__gamma": [0.0, 0.2]}
search = GridSearchCV(pipe, grid).fit(X, y)  # the candidates share each fold's resamples

results = pd.DataFrame(search.cv_results_).rename(columns=lambda name: name.split("__")[-1])
print(results[["k", "gamma", "mean_test_score"]].round(3).to_string(index=False))

kept = search.best_estimator_[0].get_feature_names_out()
print(f"Kept: {len(kept)} columns, of which {noise.columns.isin(kept).sum()} are noise.")

# k and gamma were chosen from the data, so only the post hoc bound still has a guarantee.
test = StepDown(statistic="ranks", balance=True, random_state=0).fit(X, y)
print(f"With 95% confidence, at most {test.max_false_positives(kept)} are unrelated to y.")
