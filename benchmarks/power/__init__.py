"""How much mtest discovers, and whether its plans foretell that."""
