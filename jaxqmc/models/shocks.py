"""A model after a move in its spots and its implied vols."""

from typing import Any

import jax
import numpy as np

from jaxqmc._core.checks import bad_argument
from jaxqmc._timeline.schedule import listed_dates
from jaxqmc.models.curve import Curve, integral_to, mapped
from jaxqmc.models.dynamics import Dynamics
from jaxqmc.models.local_vol import LocalVol
from jaxqmc.models.surface import VolSurface
from jaxqmc.models.vol_lookups import StretchedFunction
from jaxqmc.models.wrapper import Wrapper


def shocked(model: Dynamics, factor: float, shift: float, follows_spot: bool) -> Dynamics:
    """Return the model with every spot times `factor`, and every vol plus `shift`.

    If it `follows_spot`, a local vol's smile moves with the spot. The result is not checked, and
    its leaves have the same shapes for every move.
    """
    if isinstance(model, Wrapper):
        return model.with_parts([shocked(x, factor, shift, follows_spot) for x in model.parts])
    changes: dict[str, Any] = {"spot": factor * np.asarray(model.spot)}
    if isinstance(model, LocalVol):
        stretch = factor if follows_spot else 1.0
        vols = [_shocked_smile(each, stretch, shift) for each in model._vols]
        return model._with(vol=model._like_vol(vols), **changes)
    if isinstance(vol := getattr(model, "vol", None), Curve):
        changes["vol"] = _shifted_curve(vol, shift)
    elif shift:
        changes["vol"] = np.asarray(vol) + shift
    return model._with(**changes)


def check_shocks(model: Dynamics, factors: np.ndarray, shifts: np.ndarray) -> None:
    """Refuse the moves that mean nothing for this model."""
    if isinstance(model, Wrapper):
        for part in model.parts:
            check_shocks(part, factors, shifts)
        return
    name = type(getattr(model, "model", model)).__name__
    own_loop = "build each model yourself, and price them all with one plan and one key"
    if shifts.any() and model.vol_field != "vol":
        raise bad_argument("vol", shifts, f"{name} has no field named vol to shift; {own_loop}")
    prices, twice = (shocked(model, x, 0.0, False).prices_today() for x in (1, 2))
    is_price = np.size(model.spot) <= np.size(prices) and np.allclose(twice, 2 * prices)
    if np.any(factors != 1) and not is_price:
        raise bad_argument("spot", factors, f"this {name}'s spot is not its prices; {own_loop}")


def _shocked_smile(vol: Any, stretch: float, shift: float) -> Any:
    if isinstance(vol, VolSurface):
        strikes = jax.tree.map(lambda strike: stretch * strike, vol.strikes)
        return vol._with(strikes=strikes, vols=np.asarray(vol.vols) + shift)
    return StretchedFunction(vol.function, vol.shift + shift, stretch)


def _shifted_curve(vol: Curve, shift: float) -> Curve:
    """Shift the implied vols on the curve's own dates."""
    times = listed_dates(vol.times)
    variances = np.asarray(integral_to(mapped(np.square, vol), np.append(0.0, times)))[1:]
    return Curve.from_implied_vols(times, np.sqrt(variances.T / times).T + shift)
