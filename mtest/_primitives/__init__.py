"""What the arithmetic and the safeguards both work on: columns, draws, tiles and the family."""
