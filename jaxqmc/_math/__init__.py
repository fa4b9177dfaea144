"""Numerical kernels that know nothing of the rest."""
