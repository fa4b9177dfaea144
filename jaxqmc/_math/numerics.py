"""Small numerical kernels that are fast on each platform and safe to differentiate."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

P = ParamSpec("P")
T = TypeVar("T")

_SHORT, _WIDE = 8, 32
# e^r for |r| <= log(2) / 2, by interpolating (e^r - 1) / r: e^0 stays exactly 1.
_EXP_NODES = np.polynomial.chebyshev.chebpts1(10) * math.log(2) / 2
_EXP_SERIES = [*np.polyfit(_EXP_NODES, np.expm1(_EXP_NODES) / _EXP_NODES, 9).tolist(), 1.0]
_LOG_SERIES = [2 / power for power in range(17, 0, -2)]  # Of log((1 + r) / (1 - r)) / r, in r^2.


def broadcasting(function: Callable[P, T]) -> Callable[P, T]:
    """`function` with NumPy's broadcasting, whatever `jax_numpy_rank_promotion` is set to."""

    @functools.wraps(function)
    def allowed(*arguments: P.args, **options: P.kwargs) -> T:
        with jax.numpy_rank_promotion("allow"):
            return function(*arguments, **options)

    return allowed


def matmul(a: Any, b: Any) -> Array:
    """`a @ b` at full precision: accelerator defaults would break orthogonality."""
    return jnp.matmul(a, b, precision="highest")


def contract_leading(matrix: Any, x: Array) -> Array:
    """`matrix` applied along the leading axis of `x`, at full precision."""
    return jnp.tensordot(matrix, x, axes=1, precision="highest")


def dot(a: Any, b: Any) -> Array:
    """The sum of a * b. XLA runs this form much faster on a batch of paths."""
    return matmul(jnp.ravel(a), jnp.ravel(b))


def short_sum(x: Array) -> Array:
    """The sum along the last axis. On a batch of paths, XLA adds a few slices far sooner."""
    if x.shape[-1] > _SHORT:
        return x.sum(axis=-1)
    return functools.reduce(jnp.add, (x[..., k] for k in range(x.shape[-1])))


def along_leading(vector: Any, x: Array) -> Array:
    """`vector`, shaped to broadcast along the leading axes of `x`."""
    vector = jnp.asarray(vector)
    return vector.reshape(vector.shape + (1,) * (x.ndim - vector.ndim))


def rows_at(x: Array, indices: Array | None) -> Array:
    """`x[indices]`, for sorted indices that are in range; None stands for all."""
    if indices is None:
        return x
    rows = jnp.asarray(x).at[indices]
    return rows.get(mode="promise_in_bounds", indices_are_sorted=True, wrap_negative_indices=False)


def padded_with_last(rows: Any, count: int) -> Any:
    """`rows`, with the last one repeated until there are `count`."""
    return rows[np.minimum(np.arange(count), len(rows) - 1)]


def polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """Highest degree first, by Estrin's scheme: Horner's one long chain would stall a CPU."""
    terms: list[Any] = list(coefficients[::-1])
    while len(terms) > 1:
        paired = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = paired + terms[2 * len(paired) :], x * x
    return terms[0]


@jax.custom_jvp
def exp(x: Array) -> Array:
    """e^x to 14 digits. In float64 it takes half the time of XLA's, which divides."""
    if x.dtype != jnp.float64:
        return jnp.exp(x)
    # A TPU emulates float64, and has no bit pattern of it to offer.
    return jax.lax.platform_dependent(x, tpu=jnp.exp, default=_exp_by_bits)


def _exp_by_bits(x: Array) -> Array:
    # At the ends of this range, the power of two below is 0 or infinity.
    x = jnp.clip(x, -709, 710)
    twos = jnp.round(x / math.log(2))
    power = jax.lax.bitcast_convert_type(twos + (2.0**52 + 1023), jnp.int64) << 52
    series = polynomial(_EXP_SERIES, x - twos * math.log(2))
    # The choice keeps XLA from handing the series to a library that sums it ten times slower.
    return jnp.where(x == -709, 0.0, series * jax.lax.bitcast_convert_type(power, jnp.float64))


exp.defjvps(lambda tangent, value, _: tangent * value)


@jax.custom_jvp
def log(x: Array) -> Array:
    """The logarithm of a positive number, to 14 digits.

    In float64 XLA's own calls a library, so that no kernel which holds it is vectorised.
    """
    if x.dtype != jnp.float64:
        return jnp.log(x)
    return jax.lax.platform_dependent(x, tpu=jnp.log, default=_log_by_bits)


def _log_by_bits(x: Array) -> Array:
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    twos = (bits - np.float64(0.5**0.5).view(np.int64)) >> 52
    rest = jax.lax.bitcast_convert_type(bits - (twos << 52), jnp.float64)
    ratio = (rest - 1) / (rest + 1 + 0 * x)  # The last term passes a NaN on.
    return twos.astype(jnp.int32).astype(x.dtype) * math.log(2) + ratio * polynomial(
        _LOG_SERIES, ratio * ratio
    )


log.defjvps(lambda tangent, _, x: tangent / x)


def expm1_ratio(x: Any) -> Array:
    """(e^x - 1) / x, also at 0."""
    is_small = abs(x) < 0.03
    large = jnp.where(is_small, 1.0, x)
    series = polynomial([1 / 720, 1 / 120, 1 / 24, 1 / 6, 1 / 2, 1], jnp.where(is_small, x, 0.0))
    return jnp.where(is_small, series, (jnp.exp(large) - 1) / large)


def reverting_span(speed: Any, duration: Array) -> Array:
    """Return (1 - exp(-speed duration)) / speed, or its limit at speed 0."""
    x = speed * duration
    is_small = abs(x) < 1e-4
    return duration * jnp.where(
        is_small, 1 - x / 2 + x**2 / 6, -jnp.expm1(-x) / jnp.where(is_small, 1, x)
    )


def log1p_ratio(y: Array) -> Array:
    """log(1 + y) / y, also at 0."""
    is_small = abs(y) < 1e-4
    large = jnp.where(is_small, 1.0, y)
    return jnp.where(is_small, 1 - y / 2 + y**2 / 3, jnp.log1p(large) / large)


def gauss_legendre(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the Gauss-Legendre nodes and weights on (0, 1)."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def safe_sqrt(x: Any) -> Array:
    """sqrt(max(x, 0)), with a zero derivative at 0 in place of an infinite one."""
    vanishes = x <= 0
    return jnp.where(vanishes, 0.0, jnp.sqrt(jnp.where(vanishes, 1.0, x)))


def safe_divide(x: Any, y: Any, otherwise: Any = 0.0) -> Array:
    """x / y, or `otherwise` where y is 0, with finite derivatives."""
    vanishes = y == 0
    return jnp.where(vanishes, otherwise, x / jnp.where(vanishes, 1.0, y))


def exact_divide(x: Any, y: Any) -> Array:
    """x / y, correctly rounded. XLA would multiply a whole batch by 1 / y, and miss x / x = 1."""
    return x / jnp.where(x == x, y, x)


def stored(tree: T) -> T:
    """The same floats, which XLA computes only once, and so their derivatives too.

    It repeats all cheap operations in each kernel that needs their result, but never a division.
    And it does not vectorise a kernel that overwrites one of its inputs, which a result of another
    shape cannot do.
    """
    return jax.tree.map(_stored, tree)


@jax.custom_jvp
def _stored(x: Array) -> Array:
    return exact_divide(jnp.expand_dims(x, 0), 1.0).squeeze(0)


_stored.defjvps(lambda tangent, value, _: tangent / jnp.where(value == value, 1.0, value))


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def largest(x: Array, are_prices: bool = False) -> Array:
    """The maximum along the last axis, with a derivative that survives rounding.

    That of `jnp.max` looks for the entries that equal the result, and is NaN if XLA computes them
    twice, with different roundings. The rounding of prices is a known share of them, which saves a
    slow argmax. That of their differences is not.
    """
    return jnp.max(x, axis=-1)


@largest.defjvp
def _largest_jvp(
    are_prices: bool, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    (x,), top = primals, largest(*primals, are_prices)
    if are_prices:
        is_top = x >= (top - 64 * jnp.finfo(x.dtype).eps * abs(top))[..., None]
    else:
        place = jax.lax.broadcasted_iota(jnp.int32, x.shape, x.ndim - 1)
        is_top = (place == jnp.argmax(x, axis=-1, keepdims=True)) | (x == top[..., None])
    return top, jnp.where(is_top, tangents[0], 0).sum(axis=-1) / is_top.sum(axis=-1)


@jax.custom_jvp
def at_least(x: Array, floor: Any) -> Array:
    """The larger of the two. At a tie, all of the derivative is the floor's."""
    return jnp.maximum(x, floor)


at_least.defjvp(lambda at, slopes: (at_least(*at), jnp.where(at[0] > at[1], slopes[0], slopes[1])))


def normal_density(x: Array) -> Array:
    return exp(-(x**2) / 2) / math.sqrt(2 * math.pi)


def normal_cdf(x: Any) -> Array:
    """Phi(x), with full relative accuracy in the left tail."""
    return jax.lax.erfc(jnp.asarray(x, dtype=float) * -(0.5**0.5)) / 2


def normal_quantile(p: Array) -> Array:
    """The inverse of Phi, kept finite at 0 and 1."""
    limits = jnp.finfo(p.dtype)
    return jax.scipy.special.ndtri(jnp.clip(p, limits.tiny**0.4, 1 - limits.epsneg))


def running_sum(x: Array) -> Array:
    """Cumulative sum along the leading axis."""
    return from_zero(x)[1:]


def from_zero(x: Array) -> Array:
    """The running sum of `x` with its starting 0 in front: one row longer.

    It takes two small triangular products, which every platform runs well. On a CPU that is several
    times faster than `jnp.cumsum`, and unlike a scan it needs no batch of paths to be transposed.
    """
    count, width = len(x), x[0].size
    if width > _WIDE:
        return jnp.cumsum(jnp.concatenate([jnp.zeros_like(x[:1]), x]), axis=0)

    def sums_of(rows: Array, before: int, after: int) -> Array:
        ones = np.tri(after, before, after - before and -1, dtype=x.dtype).T
        return matmul(rows, np.kron(ones, np.eye(width, dtype=x.dtype)))

    if count * width <= 2 * _WIDE:
        return sums_of(x.ravel(), count, count + 1).reshape(-1, *x.shape[1:])
    size = max(_WIDE // 2 // width, 4)
    padded = jnp.pad(x.ravel(), (0, -count % size * width)).reshape(-1, size * width)
    within = sums_of(padded, size, size).reshape(-1, size, width)
    sums = (within + from_zero(within[:, -1])[:-1, None]).reshape(-1, *x.shape[1:])
    return jnp.concatenate([jnp.zeros_like(x[:1]), sums[:count]])


def running_product(x: Array) -> Array:
    """Cumulative product along the leading axis: a scan on a CPU, in parallel elsewhere."""

    def by_scan(x: Array) -> Array:
        return jax.lax.scan(lambda total, row: (total * row,) * 2, jnp.ones_like(x[0]), x)[1]

    return jax.lax.platform_dependent(x, cpu=by_scan, default=lambda x: jnp.cumprod(x, axis=0))


def avalanche(words: Array) -> Array:
    """MurmurHash3's mixing step (Appleby): a full generator would cost more than a short run."""
    words = (words ^ (words >> 16)) * jnp.uint32(0x85EBCA6B)
    words = (words ^ (words >> 13)) * jnp.uint32(0xC2B2AE35)
    return words ^ (words >> 16)


def hashed_words(seed: Any, indices: Any) -> Array:
    """A uniform 32-bit word for each index."""
    return avalanche(seed + jnp.asarray(indices, jnp.uint32) * np.uint32(0x9E3779B9))
