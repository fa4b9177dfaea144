"""Fast component-by-component search for embedded base-2 lattices.

The idea is due to Cools, Kuo and Nuyens. Here the criterion is a sum over the lattice's sizes.
"""

import numpy as np
from numpy.typing import ArrayLike

from jaxqmc._core.checks import as_count, as_numbers, bad_argument, enforce, positive
from jaxqmc._core.display import is_watched
from jaxqmc.points.lattice import GeneratingVector, default_generator

MAX_LOG2_POINTS = 24  # past this, float64 rounding hides the differences between candidates


def search_lattice(
    dim: int,
    log2_points: int,
    weights: ArrayLike | None = None,
    *,
    min_log2_points: int = 2,
    progress: bool = True,
) -> GeneratingVector:
    """A generating vector that is good for 2^m points, for every m up to `log2_points`.

    Each component in turn minimises the sum over m of e_m^2 / min e_m^2, where e_m is the
    `worst_case_error` with 2^m points and the minimum is over that component alone. No
    component repeats or mirrors an earlier one, and ties go to the smallest. With
    N = 2^log2_points the search takes O(dim N log N) time and O(N) memory.

    Args:
        dim: The number of components, at most N / 4: there are no more distinct ones.
        log2_points: From 2 to 24.
        weights: The importance of each coordinate, shape (dim,), or one number for all.
            The default is 1 / (2 sqrt(j)) for coordinate j = 1, 2, ...: a vector built for
            slowly decaying weights also serves fast ones, but not the other way round.
        min_log2_points: The smallest m that counts. `log2_points` tunes for that size alone.
        progress: Whether a search that runs for over two seconds shows a progress bar.

    Example:
        >>> from jaxqmc.points.lattice import Lattice
        >>> generator = search_lattice(3, 10, weights=[1.0, 0.5, 0.25])
        >>> Lattice(generator=generator).capacity
        1024
    """
    from tqdm.auto import tqdm

    log2_points = as_count("log2_points", log2_points, least=2, most=MAX_LOG2_POINTS)
    smallest = as_count("min_log2_points", min_log2_points, least=2, most=log2_points)
    dim, n = as_count("dim", dim), 2**log2_points
    if dim > n // 4:
        remedy = f"2^{log2_points} points allow {n // 4} distinct components; raise log2_points"
        raise bad_argument("dim", dim, remedy)
    gammas = _as_weights(weights, dim)

    powers = _powers_of_five(log2_points)
    candidates = np.minimum(powers, n - powers)
    errors = _EmbeddedErrors(powers)
    chosen: list[int] = []
    for gamma in tqdm(
        gammas, "lattice search", unit="dim", delay=2, disable=not (progress and is_watched())
    ):
        score, rounding = errors.score(gamma, smallest)
        score[chosen] = np.inf
        # Exact ties are common, and must not be left to one platform's rounding.
        propagating_nans = np.flatnonzero(score <= score.min() + rounding)
        chosen.append(int(propagating_nans[candidates[propagating_nans].argmin()]))
        errors.append(gamma, chosen[-1])
    return GeneratingVector(tuple(candidates[chosen].tolist()), log2_points)


def worst_case_error(
    generator: GeneratingVector | None,
    dim: int,
    log2_points: int,
    weights: ArrayLike | None = None,
) -> float:
    """The worst-case error of the first N = 2^log2_points points, as an RMS over the shift.

    The space is the unanchored Sobolev space with product weights gamma, in which

        e^2 = -1 + (1/N) sum_k prod_j (1 + gamma_j B(frac(k z_j / N))),  B(x) = x^2 - x + 1/6.

    Args:
        generator: The vector z, or None for the default one.
        dim: How many of its components count.
        log2_points: At most 24, and at most what the vector was built for.
        weights: As in `search_lattice`.

    Example:
        >>> round(worst_case_error(None, 1, 10, weights=1) * 2**10, 6)  # 1 / sqrt(6)
        0.408248
    """
    if not isinstance(generator, GeneratingVector | None):
        raise bad_argument("generator", generator, "use None or a GeneratingVector")
    generator = generator or default_generator()
    dim = as_count("dim", dim, most=len(generator.components))
    most = min(generator.log2_points, MAX_LOG2_POINTS)
    n = 2 ** as_count("log2_points", log2_points, least=0, most=most)
    gammas, total = _as_weights(weights, dim), 0.0
    # The points k and N - k have equal terms. Blocks of them stay in cache.
    for start in range(0, n // 2 + 1, 2**13):
        k = np.arange(start, min(start + 2**13, n // 2 + 1), dtype=np.int64)
        excess = np.zeros(len(k))
        for z, gamma in zip(generator.components[:dim], gammas, strict=True):
            excess += gamma * _bernoulli((k * z & (n - 1)) / n) * (1 + excess)
        total += np.sum(np.where(2 * k % n == 0, 1, 2) * excess)
    return float(np.sqrt(total / n))


class _EmbeddedErrors:
    """The squared errors of a growing vector, at every size and for every next component.

    The lattice of 2^m points adds the odd multiples of z / 2^m to that of half the size. Odd
    numbers modulo 2^m are +-5^i and B is symmetric, so in the order of i the sum over these new
    points, as a function of the next component, is a cyclic correlation of length 2^(m-2).
    """

    def __init__(self, powers: np.ndarray) -> None:
        self.sizes = [4 << level for level in range(len(powers).bit_length())]
        self.kernels = [_bernoulli(powers[: n // 4] % n / n) for n in self.sizes]
        self.spectra = [np.fft.rfft(kernel) for kernel in self.kernels]
        # The products over the coordinates so far, less 1 to keep their small mean accurate.
        self.excess = [np.zeros_like(kernel) for kernel in self.kernels]
        # The points 0 and 1/2 are the same for every odd component.
        self.fixed_kernel, self.fixed_excess = _bernoulli(np.array([0.0, 0.5])), np.zeros(2)

    def score(self, gamma: float, smallest: int) -> tuple[np.ndarray, float]:
        """The criterion for each candidate 5^i, up to a constant, and a bound on its rounding."""
        score, rounding = np.zeros(1), 0.0
        current = self.fixed_excess.sum()
        fixed = self.fixed_excess @ self.fixed_kernel
        cross, magnitude = np.zeros(1), 0.0
        for n, excess, spectrum in zip(self.sizes, self.excess, self.spectra, strict=True):
            new = np.fft.irfft(2 * np.fft.rfft(excess).conj() * spectrum, len(excess))
            cross = _add_periodic(new, cross)
            current += 2 * excess.sum()
            magnitude += np.abs(excess).sum()
            scale = 0.0
            if n >= 2**smallest:
                # The denominator is n times the least squared error; B sums to 1 / (6 n).
                scale = 1 / (current + gamma * (1 / (6 * n) + fixed + cross.min()))
            score = _add_periodic(scale * cross, score)
            rounding += scale * magnitude * np.finfo(float).eps
        return score, 4 * rounding

    def append(self, gamma: float, exponent: int) -> None:
        """Take +-5^exponent as the next component."""
        self.fixed_excess += gamma * self.fixed_kernel * (1 + self.fixed_excess)
        for excess, kernel in zip(self.excess, self.kernels, strict=True):
            excess += gamma * np.roll(kernel, -exponent) * (1 + excess)


def _add_periodic(long: np.ndarray, short: np.ndarray) -> np.ndarray:
    return (long.reshape(-1, len(short)) + short).ravel()


def _bernoulli(x: np.ndarray) -> np.ndarray:
    # Dividing last keeps the rounding of 1/6 from adding up over the points.
    return (6 * x * (x - 1) + 1) / 6


def _powers_of_five(log2_points: int) -> np.ndarray:
    """5^i modulo N, for i below N / 4."""
    n, powers = 2**log2_points, np.ones(1, np.int64)
    while len(powers) < n // 4:
        powers = np.concatenate([powers, powers * pow(5, len(powers), n) % n])
    return powers


def _as_weights(weights: ArrayLike | None, dim: int) -> np.ndarray:
    if weights is None:
        return 0.5 / np.sqrt(np.arange(1, dim + 1))
    gammas = np.asarray(as_numbers("weights", weights), dtype=float)
    if gammas.shape not in ((), (dim,)):
        raise bad_argument("weights", weights, f"use one number, or {dim}: one for each dimension")
    enforce([positive("weights", gammas)])
    gammas = np.broadcast_to(gammas, dim)
    if np.log1p(gammas / 6).sum() > 600:
        raise bad_argument("weights", weights, "use smaller weights, as their product overflows")
    return gammas
