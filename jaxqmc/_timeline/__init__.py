"""From a contract's dates to a grid, and a path on it."""
