"""What the trace of a user's function shows of its kinks and jumps."""

import jax
import jax.numpy as jnp
import pytest

from jaxqmc._tracing.regularity import Regularity, regularities, regularity_of

KNOTS = jnp.array([60.0, 95.0, 140.0])


@jax.custom_jvp
def step_with_a_made_up_slope(x):
    return 1.0 * (x > 0)


step_with_a_made_up_slope.defjvps(lambda tangent, *_: tangent)

FUNCTIONS = {
    Regularity.JUMPS: {
        "greater": lambda s: s[0] > 100,
        "equal": lambda s: s[0] == s.max(),
        "unequal": lambda s: jnp.maximum(s[0], 100) != 100,
        "argsort": lambda s: jnp.argsort(s)[0],
        "sort by a key": lambda s: jax.lax.sort_key_val(s, KNOTS)[1][0],
        "top_k's places": lambda s: jax.lax.top_k(s, 1)[1][0],
        "signbit": lambda s: jnp.signbit(s[0] - 100),
        "copysign": lambda s: jnp.copysign(1, s[0] - 100),
        "count_nonzero": lambda s: jnp.count_nonzero(jnp.maximum(s - 100, 0)),
        "as a bool": lambda s: jnp.maximum(s[0] - 100, 0).astype(bool),
        "as an integer": lambda s: s[0].astype(int),
        "arctan2": lambda s: jnp.arctan2(s[0] - 100, -1),
        "a ratio to its size": lambda s: (s[0] - 100) / abs(s[0] - 100),
        "a ratio to a root": lambda s: (s[0] - 100) / jnp.sqrt((s[0] - 100) ** 2),
        "digitize": lambda s: jnp.digitize(s[0], KNOTS),
        "interp with ends": lambda s: jnp.interp(s[0], KNOTS, KNOTS, left=0.0),
        "under a custom rule": lambda s: step_with_a_made_up_slope(s[0] - 100),
        "in a scan": lambda s: jax.lax.scan(lambda c, x: (c + (x > 100), None), 0.0, s)[0],
        "in a cond": lambda s: jax.lax.cond(s[0] > 100, lambda: 1.0, lambda: 0.0),
        "ending a loop": lambda s: jax.lax.while_loop(lambda x: x < 200, lambda x: 2 * x, s[0]),
        "a held gradient": lambda s: jax.lax.stop_gradient(s[0]),
    },
    Regularity.KINKS: {
        "a ratio to the first": lambda s: s.max() / s[0],
        "cliquet": lambda s: jnp.clip(s[1:] / s[:-1] - 1, 0, 0.05).sum(),
        "sort": lambda s: jnp.sort(s)[1],
        "top_k's values": lambda s: jax.lax.top_k(s, 2)[0].sum(),
        "relu": lambda s: jax.nn.relu(s[0] - 100),
        "interp": lambda s: jnp.interp(s[0], KNOTS, KNOTS**2),
        "norm": lambda s: jnp.linalg.norm(s - 100),
    },
    Regularity.SMOOTH: {
        "variance": lambda s: jnp.var(jnp.diff(jnp.log(s))),
        "a fixed choice": lambda s: jnp.where(jnp.arange(3) > 0, s, 0).sum(),
        "stacked": lambda s: jnp.stack([s, s]).cumsum()[-1],
        "an unused comparison": lambda s: (s > 0, s.mean())[1],
    },
}


@pytest.mark.parametrize(
    ("expected", "name"), [(kind, name) for kind, named in FUNCTIONS.items() for name in named]
)
def test_only_what_is_known_to_be_safe_counts_as_continuous(expected, name):
    assert regularity_of(FUNCTIONS[expected][name], KNOTS) == expected


def test_a_ratio_jumps_only_in_what_moves_its_kink():
    def scaled_sign(size, x):
        return size * (x - 1) / abs(x - 1)

    both = jax.make_jaxpr(scaled_sign)(1.0, 2.0).jaxpr
    assert regularities(both) == [Regularity.SMOOTH, Regularity.JUMPS]
