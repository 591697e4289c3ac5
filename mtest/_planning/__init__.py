"""From a pilot to the power of a later study."""
