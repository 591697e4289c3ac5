"""The Decision, with its tables, words and figures."""
