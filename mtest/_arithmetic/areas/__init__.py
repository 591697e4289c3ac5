"""Areas under the ROC curve."""
