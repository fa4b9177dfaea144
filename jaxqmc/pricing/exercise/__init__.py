"""Early exercise: a fitted policy, its value, and a dual bound on what it gives away."""
