"""What a function's trace tells, and derivative rules that act on it."""
