"""How often mtest rejects a true hypothesis, and how often its intervals cover."""
