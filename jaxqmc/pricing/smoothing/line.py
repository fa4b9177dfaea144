"""Smooth a payoff along one line through the whole path."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqmc._math.numerics import from_zero, normal_cdf, normal_density, safe_divide
from jaxqmc._timeline.path import Path
from jaxqmc._tracing.analysis import FEW_SWITCHES
from jaxqmc._tracing.derivatives import derivative_only
from jaxqmc._tracing.switches import Switched
from jaxqmc.contracts import Contract
from jaxqmc.models import Dynamics
from jaxqmc.pricing.affine import Observer
from jaxqmc.pricing.directions import gradient_direction, guide_along, unit
from jaxqmc.pricing.scene import Scene
from jaxqmc.pricing.smoothing.base import widening_weight
from jaxqmc.pricing.smoothing.closed_line import closed_mean, has_closed_form
from jaxqmc.pricing.smoothing.cuts import (
    PROBES,
    Cut,
    Piece,
    clearance,
    drawn,
    stacked_in_order,
    stacked_pieces,
)
from jaxqmc.pricing.smoothing.root import line_direction, line_through
from jaxqmc.pricing.smoothing.roots import close
from jaxqmc.pricing.smoothing.traced import Traced, pilot_shocks

# Each cut costs a payoff, and for a model that is not lognormal a path too.
_MOST_CUTS, _MOST_CUTS_IF_SIMULATED = 40, 8
_FEW_CUTS, _WIDTH = 3, 1.5
_LEAST_IMPORTANCE = 1e-3

Evaluate = Callable[..., Switched]
"""Maps a place on the line, and optionally the jumps' sides, to the payoff and its margins."""


class Line(Traced[Contract]):
    """Cuts one line through the normals at the payoff's jumps, and at its kinks if they are few.

    Each piece is sampled at one node, unless the trace shows that it has a closed form.

    Where the jumps are too many, the payoff stays plain and one jump is drawn at random. The mass
    that crosses that jump completes the derivatives, so their cost too grows only in proportion to
    the dates.
    """

    extra_normals = 1
    slowness = 3.0  # Its search for roots goes over whole paths, several times.

    def applies(self, model: Dynamics, contract: Contract, scheme: str) -> bool:
        is_weighted = contract.needs.looks_between_nodes and not contract.needs.watches
        if is_weighted or not super().applies(model, contract, scheme):
            return False
        analysis = contract.analysis(model.assets)
        return bool(analysis.jumps or (analysis.kinks and contract.is_written))

    def pays(self, model: Dynamics, contract: Contract, scheme: str) -> bool:
        analysis = contract.analysis(model.assets)
        has_few_kinks = contract.is_called_once and analysis.has_few_switches
        is_worth = analysis.jumps or (has_few_kinks and model.has_log_steps(scheme))
        return contract.is_written and bool(is_worth)

    def may_cost_more(self, model: Dynamics, contract: Any) -> bool:
        if is_closed_line(model, contract, "exact"):
            return False
        calls = 1 if contract.is_called_once else len(contract.dates_ahead)
        jumps = calls * len(contract.analysis(model.assets).jumps)
        return jumps <= _most_cuts(contract, model.has_log_steps("exact"))

    def is_closed(self, scene: Scene) -> bool:
        return self._observer(scene) is not None

    def _observer(self, scene: Scene) -> Observer | None:
        """Return the payoff's `Observer` if the line has a closed form on this grid, or None."""
        if not is_closed_line(scene.model, scene.contract, scene.scheme):
            return None
        observer = Observer(scene, scene.model.typical_steps(scene.timeline).forwards)
        return observer if has_closed_form(observer.outline) else None

    def precompute(self, scene: Scene) -> dict[str, Array]:
        precomputed = {"guide": _guide(scene)}
        return jax.lax.stop_gradient(
            precomputed | super().precompute(scene.replace(precomputed=precomputed))
        )

    def direction(self, scene: Scene) -> Array:
        return line_direction(scene)

    def cuts(self, scene: Scene) -> bool:
        jumps = jax.eval_shape(
            lambda: scene.contract.switched(scene.own_path(), scene.extra)
        ).jumps.size
        return jumps <= _most_cuts(scene.contract, scene.model.has_log_steps(scene.scheme))

    def jumps_at(self, scene: Scene, offset: Array) -> Array:
        x, path_at = line_through(scene)
        return scene.contract.switched(path_at(x + offset), scene.extra).jumps

    def smoothed(self, scene: Scene) -> tuple[Array, Array]:
        observer = self._observer(scene)
        value, missed = self._searched(scene) if observer is None else closed_mean(scene, observer)
        # A built-in payoff has guards on its derivatives, which it hides from the analysis.
        if scene.is_differentiated and not scene.contract.is_written:
            path = scene.own_path()
            value += scene.payoff(path) - scene.contract.switched(path, scene.extra).outputs
        return value, missed

    def _searched(self, scene: Scene) -> tuple[Array, Array]:
        """Return the value by a search for the roots, and whether a root was missed."""
        x, path_at = line_through(scene)

        @jax.jit  # The user's function is traced once for all the places.
        def evaluate(place: Array, sides: Array | None = None) -> Switched:
            return scene.contract.switched(path_at(place), scene.extra, sides)._replace(entries=())

        if self.cuts(scene):
            return _cut(evaluate, x, jax.eval_shape(evaluate, x).jumps.size)
        if scene.is_differentiated:
            return _with_one_jump_drawn(evaluate, x, normal_cdf(scene.extra[-1]))
        return evaluate(x).outputs, jnp.array(False)


def is_closed_line(model: Dynamics, contract: Contract, scheme: str) -> bool:
    """Tell whether the payoff's mean along the line has a closed form under this model."""
    is_lognormal = contract.is_called_once and model.is_lognormal(scheme)
    return is_lognormal and has_closed_form(contract.analysis(model.assets))


def _most_cuts(contract: Contract, has_log_steps: bool) -> int:
    if contract.needs.watches:  # Each cut costs a search of the whole path for its extremes.
        return _FEW_CUTS
    return _MOST_CUTS if has_log_steps else _MOST_CUTS_IF_SIMULATED


def _cut_margins(result: Switched) -> Array:
    """Return the margins to cut at: the jumps', and the kinks' too if switches are few."""
    has_few = result.jumps.size + result.kinks.size <= FEW_SWITCHES
    return jnp.concatenate([result.jumps, result.kinks]) if has_few else result.jumps


def _cut(evaluate: Evaluate, x: Array, jumps: int) -> tuple[Array, Array]:
    """Integrate over the pieces between the roots; also tell whether a jump's root was missed."""
    probed = jax.vmap(lambda place: _cut_margins(evaluate(place)))(jnp.array(PROBES))
    count = probed.shape[1]
    if count == 0:
        return evaluate(x).outputs, jnp.array(False)

    def each_at_its_own(places: Array) -> Array:
        every = jax.vmap(lambda place: _cut_margins(evaluate(place)))(places)[:, : len(places)]
        return jnp.where(np.eye(len(places), dtype=bool), every, 0.0).sum(axis=1)

    cuts = Cut.estimated(probed).polished(each_at_its_own)
    # A kink's cut may stand still, since the payoff is the same on its two sides.
    at_jumps = Cut(*(part[:jumps] for part in cuts))
    moved = at_jumps.moving(each_at_its_own).place if jumps else at_jumps.place
    edges, ranks = stacked_in_order(jnp.concatenate([moved, cuts.place[jumps:]]))

    def at(index: Array, place: Array) -> tuple[Array, Array]:
        is_crossed = ranks[:jumps] < index
        result = evaluate(place, at_jumps.side(is_crossed, place))
        return result.outputs, at_jumps.misses_a_root(is_crossed, place, result.jumps).any()

    pieces, indices, uniform = stacked_pieces(edges), jnp.arange(count + 1), normal_cdf(x)
    if count > _FEW_CUTS:
        values, missed = jax.vmap(at)(indices, pieces.place_after(uniform * pieces.mass))
        return jnp.sum(pieces.mass * pieces.unless_empty(values)), missed.any()
    # With few cuts the tails of x dominate the error, so the part that depends on x is drawn wider.
    wide = stacked_pieces(edges / _WIDTH)
    nodes = wide.place_after(uniform * wide.mass)
    places = jnp.concatenate([pieces.middle, _WIDTH * nodes])
    values, missed = jax.vmap(at)(jnp.tile(indices, 2), places)
    typical, sampled = map(Piece.unless_empty, (pieces, wide), values.reshape(2, -1))
    weights = wide.mass * widening_weight(_WIDTH, nodes)
    return jnp.sum(pieces.mass * typical + weights * (sampled - typical)), missed.any()


def _with_one_jump_drawn(evaluate: Evaluate, x: Array, uniform: Array) -> tuple[Array, Array]:
    """Return the plain payoff with the jumps' derivatives added, and whether a root was missed.

    One jump, drawn by the normal density at its root, stands for all of them.
    """
    guesses = Cut.estimated(jax.vmap(lambda place: evaluate(place).jumps)(jnp.array(PROBES)))
    importance = normal_density(guesses.place) + ~guesses.is_exact * _LEAST_IMPORTANCE
    index, weight = drawn(guesses.is_root * importance, uniform)

    def margin(place: Array) -> Array:
        return evaluate(place).jumps[index]

    cut = Cut(*(part[index] for part in guesses)).polished(margin)
    # Jumps at one place are crossed in the order in which they are listed.
    near, far = jax.vmap(evaluate)(cut.place + close() * np.array([-1, 1])).jumps > 0
    order = np.arange(len(near))

    def value(is_crossed: Array, place: Array) -> Array:
        signs = jnp.where(jnp.where(is_crossed, far, near), 1.0, -1.0)
        return evaluate(place, (near != far) * signs).outputs

    # A formula may be NaN just beyond its own side of the root.
    places = cut.place + clearance() * np.array([-1, 1])
    left, right = jax.vmap(value)(jnp.stack([order < index, order <= index]), places)
    crossing = derivative_only(
        cut.moving(margin).place, weight * normal_density(cut.place) * (left - right)
    )
    plain = evaluate(x)
    missed = guesses.is_exact & guesses.misses_a_root(x > guesses.place, x, plain.jumps)
    return plain.outputs + crossing, missed.any()


def _guide(scene: Scene) -> Array:
    """Return the line's guide, from the margins' mean gradient over a pilot."""
    pilot, contract = pilot_shocks(scene), scene.contract

    def margins_on(path: Path) -> Array:
        result = contract.switched(path, scene.extra)
        return _cut_margins(result) if result.jumps.size else result.kinks

    if not scene.model.has_log_steps(scene.scheme):
        paths = jax.vmap(lambda z: margins_on(scene.replace(shocks=z).own_path()))
        return unit(_mean_gradient(paths, pilot, gradient_direction(scene)), scene)
    law = scene.model.typical_steps(scene.timeline)
    steps = law.mean + jax.vmap(lambda z: law.moves(z[:, -scene.model.assets :]))(pilot)
    paths = jax.vmap(lambda each: margins_on(law.forwards.replace(log_prices=from_zero(each))))
    return guide_along(_mean_gradient(paths, steps, law.scale), law, scene)


def _mean_gradient(margins: Callable[[Array], Array], pilot: Array, rising: Array) -> Array:
    """Return the mean gradient over `pilot` of a weighted sum of the margins.

    Each margin is scaled to unit standard deviation, and signed to grow along `rising`.
    """
    values, linear = jax.linearize(margins, pilot)
    is_finite = jnp.isfinite(values)
    spreads = jnp.where(is_finite, values, 0.0).std(axis=0)
    rises = jnp.nan_to_num(linear(jnp.broadcast_to(rising, pilot.shape))).mean(axis=0)
    is_random = spreads > close() * abs(jnp.where(is_finite, values, 0.0)).mean(axis=0)
    weights = is_random * safe_divide(jnp.where(rises < 0, -1.0, 1.0), spreads)
    (slopes,) = jax.linear_transpose(linear, pilot)(is_finite * weights[None])
    return jnp.nan_to_num(slopes, posinf=0.0, neginf=0.0).mean(axis=0)
