"""The scikit-learn estimators that join the stages. Import them from `mtest`."""
