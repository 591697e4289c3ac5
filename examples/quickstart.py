"""Find the measurements that differ between benign and malignant breast tumours.

The data are the Wisconsin diagnostic set (Wolberg, Street and Mangasarian), as scikit-learn
ships it.
"""

from sklearn.datasets import load_breast_cancer

from mtest import StepDown

X, y = load_breast_cancer(return_X_y=True, as_frame=True)
test = StepDown(random_state=0).fit(X, y)

print(test.decide(k=3), end="\n\n")
print(test.decide(gamma=0.1).to_frame().tail(15).round(4).to_string())
