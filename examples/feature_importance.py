"""Which features a fitted model relies on, from each test row's change in loss."""

import numpy as np
import pandas as pd
from sklearn.datasets import load_diabetes
from sklearn.linear_model import Ridge
from sklearn.model_selection import train_test_split

from mtest import StepDown

X, y = load_diabetes(return_X_y=True, as_frame=True)
X_train, X_test, y_train, y_test = train_test_split(X, y, test_size=0.5, random_state=0)
model = Ridge(alpha=0.1).fit(X_train, y_train)
rng = np.random.default_rng(0)


def loss(rows):
    return (model.predict(rows) - y_test) ** 2


def loss_without(name):
    """Average each row's loss over values of one feature that are drawn from the training rows."""
    draws = rng.choice(X_train[name], size=(20, len(X_test)))
    return sum(loss(X_test.assign(**{name: values})) for values in draws) / len(draws)


rise = pd.DataFrame({name: loss_without(name) - loss(X_test) for name in X})
table = StepDown(alternative="greater", random_state=0).fit(rise).summary()
table = table.sort_values("estimate", ascending=False)
print(table[["estimate", "lower", "adjusted_pvalue", "rejected"]].round(3).to_string())
