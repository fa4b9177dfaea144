"""Multilevel quasi-Monte Carlo with fast orthogonal transforms."""
