"""Finite differences in the spot on common points, for where pathwise derivatives are wrong."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqmc._core.checks import array_module
from jaxqmc.estimators.estimate import Estimate

_BUMP, _LEAST_BUMP = 0.005, 1e-4  # Of the spot.
_BUMPS_IN_A_TOTAL_VOL, _BUMPS_TO_THE_NEXT_DATE = 20, 10
_STANDS_OUT = 4


class Stencil(NamedTuple):
    """Finite differences of a function from its values at 0, 1 and 2 bumps either way.

    `slopes` and `bends` have a row for the left three points, the central and the right three.

    Attributes:
        slopes: The derivative at the spot, from those three points: shape (3, assets, ...).
        bends: The change of the derivative over one bump, in the same shape.
        third: The change of the bend over one bump, shape (assets, ...). It uses the four outer
            points alone, so it is precise even where the value at the spot is not.
    """

    slopes: Array
    bends: Array
    third: Array


def bump_share(total_vol: Any, first_share: Any) -> Any:
    """Return the bump of a finite difference, as a share of the spot.

    It is small compared with the spot's likely move, both by the maturity and by the next date.

    Args:
        total_vol: The standard deviation of the log price at the maturity, or 0 if unknown.
        first_share: The time to the next date, as a share of the maturity.
    """
    xp = array_module(total_vol, first_share)
    total_vol = xp.where(total_vol > 0, total_vol, _BUMP * _BUMPS_IN_A_TOTAL_VOL)
    whole = xp.clip(total_vol / _BUMPS_IN_A_TOTAL_VOL, _LEAST_BUMP, _BUMP)
    least = _LEAST_BUMP / (100 if jnp.result_type(float) == jnp.float64 else 1)
    first = (
        total_vol * xp.sqrt(xp.where(first_share > 0, first_share, 1.0)) / _BUMPS_TO_THE_NEXT_DATE
    )
    share = xp.clip(first, least, whole)
    return jax.lax.stop_gradient(share) if xp is jnp else share


def bump_sizes(spot: Array, share: Any) -> Array:
    return share * array_module(spot).where(spot == 0, 1.0, abs(spot)).ravel()


def stencil(
    function: Callable[[Array], Array], centre: Array, spot: Array, sizes: Array
) -> Stencil:
    """Bump each asset in turn, and return the `Stencil` of `function`; `centre` is its value."""
    bumps = jnp.array([-2.0, -1.0, 1.0, 2.0])[:, None, None] * jnp.diag(sizes)[None]
    values = jax.lax.map(function, spot[None] + bumps.reshape(-1, *spot.shape))
    changes = (values - centre[None]).reshape(4, spot.size, -1) / sizes[None, :, None]
    steps = jnp.diff(jnp.insert(changes, 2, 0.0, axis=0), axis=0)
    bends = jnp.diff(steps, axis=0)
    left, right = steps[1] + bends[0] / 2, steps[2] - bends[2] / 2
    shape = (3, *spot.shape, *centre.shape)
    slopes = jnp.stack([left, (steps[1] + steps[2]) / 2, right])
    bends = bends.reshape(shape)
    return Stencil(slopes.reshape(shape), bends, (bends[2] - bends[0]) / 2)


def first_derivative(estimate: Estimate) -> Estimate:
    """Estimate a derivative from an estimate of a `Stencil`, adding the difference's bias.

    The central difference is used unless it straddles a kink or a jump. The price itself has a kink
    where the spot meets a barrier, or a strike that today's fixing counts against. The side with
    the smaller bend is then clear of the kink, and is used instead.
    """
    bends, xp = estimate.value.bends, array_module(estimate)
    side, straddles = _clear_side(estimate)

    def chosen(stencil: Stencil) -> Array:
        left, centre, right = stencil.slopes
        return xp.where(straddles, xp.where(side, right, left), centre)

    # A break within the second bump spoils one of the two third differences, but not the slope.
    cleaner = abs(xp.diff(bends, axis=0)).min(axis=0) + _STANDS_OUT * estimate.stderr.bends[1]
    central_bias = xp.minimum(abs(estimate.value.third), cleaner) / 4  # A half to spare.
    bias = xp.where(straddles, xp.minimum(abs(bends[0]), abs(bends[2])) / 2, central_bias)
    result = estimate.select(chosen)
    return result._with(bias=result.bias + bias)


def second_derivative(estimate: Estimate, sizes: Array) -> Estimate:
    """Estimate a scalar's Hessian from an estimate of its `Stencil`.

    Cross terms are NaN, since one asset is bumped at a time. So is an entry whose bumps straddle a
    kink or a jump. `sizes` has the shape of the spot; any later axis, of outputs, stays last.
    """
    left, centre, right = estimate.value.bends
    later, assets = centre.shape[sizes.ndim :], sizes.size
    is_known, xp = ~_clear_side(estimate)[1], array_module(estimate)

    def diagonal(values: Array) -> Array:
        values = xp.where(is_known, values, xp.nan).reshape(1, assets, -1) / sizes.reshape(1, -1, 1)
        return xp.where(xp.eye(assets)[..., None], values, xp.nan).reshape(2 * sizes.shape + later)

    result = estimate.select(lambda stencil: diagonal(stencil.bends[1]))
    return result._with(bias=result.bias + diagonal(abs(left - 2 * centre + right) / 12))


def _clear_side(estimate: Estimate) -> tuple[Array, Array]:
    """Tell whether the right bends less than the left, and whether the centre holds a break."""
    bends, errors = abs(estimate.value.bends), estimate.stderr.bends
    side, xp = bends[2] < bends[0], array_module(estimate)
    least, error = xp.where(side, bends[2], bends[0]), xp.where(side, errors[2], errors[0])
    stands_out = bends[1] > _STANDS_OUT * (least + xp.hypot(errors[1], error))
    # Noise at the spot can hide that, but a jump also shows in the outer points. It moves the
    # central bend from the mean of the other two by three times the third difference.
    (left, centre, right), third = estimate.value.bends, abs(estimate.value.third)
    may_be_off = abs(centre - (left + right) / 2) + 2 * errors[1] > 2 * third
    is_large = third > xp.maximum(_STANDS_OUT * estimate.stderr.third, least - 2 * error)
    return side, stands_out | (may_be_off & is_large)
