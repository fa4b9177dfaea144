"""Joe and Kuo's table, worked out from SciPy's public interface where its file cannot be read."""

import numpy as np


def recovered_table(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """The first `dim` primitive polynomials, and the initial numbers, shape (dim, degree)."""
    from scipy.stats import qmc

    polynomials, degree = np.ones(1, np.int64), 0
    while len(polynomials) < dim:
        degree += 1
        polynomials = np.append(polynomials, _primitive_polynomials(degree))
    engine, initial = qmc.Sobol(dim, scramble=False), np.ones((dim, max(degree, 1)), np.int64)
    engine.random(2)
    for k in range(1, degree):
        # In Gray-code order, point 2^(k + 1) - 1 is direction number k alone.
        engine.fast_forward(2**k - 1)
        initial[:, k] = engine.random(1)[0] * 2 ** (k + 1)
    return polynomials[:dim], initial


def _primitive_polynomials(degree: int) -> np.ndarray:
    """In increasing order, those over GF(2) modulo which x has the order 2^degree - 1."""
    candidates, order = np.arange(2**degree + 1, 2 ** (degree + 1), 2), 2**degree - 1

    def times_x(a: np.ndarray) -> np.ndarray:
        return (a << 1) ^ (a >> (degree - 1)) * candidates

    def power_of_x(exponent: int) -> np.ndarray:
        power = np.ones_like(candidates)
        for digit in f"{exponent:b}":
            square = np.zeros_like(power)
            for bit in reversed(range(degree)):
                square = times_x(square) ^ (power >> bit & 1) * power
            power = times_x(square) if digit == "1" else square
        return power

    candidates = candidates[power_of_x(order) == 1]
    rest = order
    for prime in range(3, order + 1, 2):
        if rest % prime == 0:
            candidates = candidates[power_of_x(order // prime) != 1]
            while rest % prime == 0:
                rest //= prime
    return candidates
