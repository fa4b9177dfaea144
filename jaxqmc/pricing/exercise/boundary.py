"""Where a fitted policy exercises."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._core.checks import bad_argument
from jaxqmc._core.display import pyplot
from jaxqmc._core.programs import run_compiled
from jaxqmc._core.pytree import Module
from jaxqmc._math.numerics import broadcasting, safe_divide
from jaxqmc.contracts.exercise import Exercisable, Node
from jaxqmc.estimators.methods import Method, SingleLevel, check_method
from jaxqmc.models import Model
from jaxqmc.pricing.defaults import checked, pose
from jaxqmc.pricing.exercise.game import Player, Position
from jaxqmc.pricing.exercise.policy import Estimator
from jaxqmc.pricing.stage import Stage

_PLACES = 1025
_DEVIATIONS, _LEAST_REACH, _MOST_REACH = 3.0, 0.15, 2.0


class Boundary(Module):
    """The range of prices in which the trade is exercised, on each date before the maturity.

    Attributes:
        dates: The exercise dates, of shape (dates,).
        low: The lower end of the range on each date. It is -inf if the range extends past the
            prices that were searched, and NaN if the trade is not exercised at any of them.
        high: The upper end, which likewise may be inf or NaN.
    """

    dates: Any
    low: Any
    high: Any

    def plot(self, axes: Any = None) -> Any:
        """Draw the boundary on the given matplotlib axes or on new ones, and return the axes."""
        axes = axes or pyplot().subplots()[1]
        for ends, side in [(self.low, "above"), (self.high, "below")]:
            if np.isfinite(ends).any():
                axes.plot(self.dates, ends, marker=".", label=f"exercise {side}")
        axes.set(xlabel="years", ylabel="price")
        if axes.lines:
            axes.legend()
        return axes


def exercise_boundary(model: Model, contract: Any, method: Method | None = None) -> Boundary:
    """Find the prices at which a policy is indifferent between exercising and continuing.

    The search covers three standard deviations of the price at maturity, on each side of the spot.
    All the assets move in proportion, and the result is the underlying's price, or the first
    asset's if there is no underlying. A stochastic variance and a script's state stay as they are
    today.

    Args:
        model: The model.
        contract: An `American` or a `Cancellable`.
        method: A method from `plan`, whose finest level's policy is used. By default a new policy
            is fitted.

    >>> import jaxqmc as jq
    >>> model, put = jq.BlackScholes(36, 0.06, 0.2), jq.American(40, 1, exercise=50, kind="put")
    >>> round(float(exercise_boundary(model, put).high[24]), 1)  # Halfway
    34.5
    """
    if not isinstance(contract, Exercisable):
        raise bad_argument("contract", contract, "use an American or a Cancellable")
    check_method(method)
    problem, method = pose(*checked(model, contract), method or SingleLevel())
    stage = problem.staged(len(method.counts or [1]) - 1)
    *columns, counts = map(np.asarray, run_compiled(_search, stage))
    return Boundary(*(each[counts] for each in columns))


@broadcasting
def _search(stage: Stage) -> tuple[Array, ...]:
    """Return each node's time, the ends of its exercise range, and whether to report the node."""
    scene = stage.scenes(jnp.zeros(stage.size(0).dim))[0]
    contract, path, assets = scene.contract, scene.own_path(), scene.model.assets
    player = Player(contract, scene.precomputed["strategy"].on(scene.timeline.grid.places[3]))
    reach = jnp.clip(
        _DEVIATIONS * stage.model.total_vol(stage.contract.expiry), _LEAST_REACH, _MOST_REACH
    )
    factors = jnp.exp(reach * np.linspace(-1, 1, _PLACES))[:, None]
    markets = path.states[0] * factors ** (np.arange(path.states.shape[1]) < assets)
    if scene.model.is_stepped(scene.scheme) and path.hidden is not None:  # It holds the prices too.

        def state_at(factor: Array) -> Array:
            model = scene.model._with(spot=factor[0] * scene.model.spot)
            return scene.replace(model=model).own_path().states[0]

        markets = jax.vmap(state_at)(factors)
    states = jax.vmap(lambda _: contract.start(assets))(factors)
    prices = jax.vmap(contract.asset.of)(markets[:, :assets])

    def ends(node: Node, estimator: Estimator) -> tuple[Array, Array]:
        holding, reward, _ = player.choice(Position(markets, states), node, estimator)
        lead = contract.side * (reward - holding)
        low, high = _first_root(lead, prices, -1), _first_root(lead[::-1], prices[::-1], 1)
        return jnp.minimum(low, high), jnp.maximum(low, high)

    nodes = contract.nodes(path)
    low, high = jax.vmap(ends)(nodes, player.strategy.rows)
    return scene.timeline.times, low, high, nodes.may_exercise & nodes.goes_on


def _first_root(lead: Array, prices: Array, side: int) -> Array:
    """Interpolate the price at which `lead` first turns positive.

    The result is `side` times infinity if `lead` starts positive, and NaN if it never is.
    """
    first = jnp.argmax(lead > 0)
    share = safe_divide(lead[first], lead[first] - lead[first - 1])
    root = prices[first] + share * (prices[first - 1] - prices[first])
    return jnp.where(first > 0, root, jnp.where(lead[0] > 0, side * jnp.inf, jnp.nan))
