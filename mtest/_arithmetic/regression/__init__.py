"""One coefficient of a regression, with its sandwich variance."""
