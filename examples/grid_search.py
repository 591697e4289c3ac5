"""Select features in front of a classifier, and tune k and gamma by cross-validation."""

from tempfile import TemporaryDirectory

from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.preprocessing import StandardScaler

from mtest import StepDown, Studentizer, make_pipeline

X, y = load_breast_cancer(return_X_y=True, as_frame=True)

with TemporaryDirectory() as cache:
    # With memory and a fixed seed, all candidates share each fold's resamples.
    test = StepDown(random_state=0, memory=cache)
    pipe = make_pipeline(Studentizer(), test, StandardScaler(), LogisticRegression())
    grid = {"stepdown__k": [1, 3, 5], "stepdown__gamma": [0.0, 0.1]}
    search = GridSearchCV(pipe, grid, cv=3).fit(X, y)

chosen = search.best_estimator_["stepdown"]
print(search.best_params_, f"accuracy {search.best_score_:.3f}")
# k and gamma were chosen from the data, so only this bound still has a guarantee.
bound = chosen.max_false_positives(chosen.decision_)
print(f"{chosen.decision_.n_rejected} features kept; with 95% confidence at most {bound} are null.")
