"""The best model: ten classifiers of handwritten digits, ranked on one test set."""

import pandas as pd
from sklearn.datasets import load_digits
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.ensemble import ExtraTreesClassifier, RandomForestClassifier
from sklearn.linear_model import RidgeClassifier
from sklearn.model_selection import train_test_split
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsClassifier
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier

from mtest import StepDown
from mtest.plotting import plot_ranking
from mtest.statistics import Mean

X, y = load_digits(return_X_y=True)
X_train, X_test, y_train, y_test = train_test_split(X, y, test_size=0.5, random_state=0)
models = {
    "SVM, RBF kernel": SVC(),
    "SVM, linear": SVC(kernel="linear"),
    "1 neighbour": KNeighborsClassifier(1),
    "15 neighbours": KNeighborsClassifier(15),
    "extra trees": ExtraTreesClassifier(50, random_state=0),
    "random forest": RandomForestClassifier(50, random_state=0),
    "one tree": DecisionTreeClassifier(random_state=0),
    "linear discriminant": LinearDiscriminantAnalysis(),
    "ridge": RidgeClassifier(),
    "naive Bayes": GaussianNB(),
}
correct = pd.DataFrame(
    {name: model.fit(X_train, y_train).predict(X_test) == y_test for name, model in models.items()}
)

ranking = StepDown(statistic=Mean(contrasts="pairwise"), random_state=0).fit(correct).ranking()
print(ranking.round(4).to_string())
plot_ranking(ranking).figure.savefig("best_model.png")
