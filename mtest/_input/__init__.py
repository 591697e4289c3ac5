"""The one place where users' data is checked and converted."""
