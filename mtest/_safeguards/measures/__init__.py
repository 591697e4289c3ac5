"""What several safeguards measure alike. Nothing here changes a statistic."""
