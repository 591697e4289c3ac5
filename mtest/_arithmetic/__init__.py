"""The arithmetic under the statistics: estimates and errors, for the data and for any draws."""
