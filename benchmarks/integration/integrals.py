"""Keister's integral and a mortgage-backed security, beside QMCPy.

Run `python -m benchmarks integrals`. Both libraries adapt to the same error. Ours is a root mean
square, while QMCPy's tolerance is the half-width of a 99% interval, so it is given 2.58 times ours.
QMCPy uses replicated Sobol' nets, as we do, and for the mortgage the principal components.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import qmcpy
from scipy.special import hyp1f1

import jaxqmc as jq
from benchmarks.common import once, print_table, rms

RUNS, REPLICATES, QUANTILE = 8, 16, 2.58
MONTHS = np.arange(1, 361)
ANNUITIES = np.cumsum(1.007 ** -np.arange(360.0))[::-1]


def keister(z: jax.Array) -> jax.Array:
    return jnp.pi ** (len(z) / 2) * jnp.cos(jnp.sqrt(z @ z / 2))


def mortgage(path: Any, xp: Any) -> Any:
    """The nearly linear security of Caflisch, Morokoff and Owen, of a Brownian path in months."""
    rates = 0.007 * xp.exp(0.02 * path - 0.02**2 / 2 * MONTHS)
    prepaid = 0.01 - 0.005 * xp.arctan(10 * rates + 0.5)
    kept = (1 - prepaid) / (1 + rates)
    carried = xp.cumprod(kept, axis=-1) / (kept * 1.007)
    return xp.sum(carried * (1 - prepaid + prepaid * ANNUITIES), axis=-1)


def their_mortgage(net: Any) -> Any:
    return qmcpy.CustomFun(qmcpy.BrownianMotion(net, t_final=360), lambda x: mortgage(x, np))


def rows(
    name: str, dim: int, exact: float, rtol: float, ours: Callable, theirs: Callable
) -> Iterator[list[Any]]:
    atol = rtol * abs(exact)

    def jaxqmc(seed: int) -> tuple[float, float]:
        estimate = jq.integrate(ours, dim, key=jax.random.key(seed), atol=atol)
        return float(estimate.value), float(estimate.cost) / dim

    def peer(seed: int) -> tuple[float, float]:
        integrand = theirs(qmcpy.DigitalNetB2(dim, seed=seed, replications=REPLICATES))
        value, data = qmcpy.CubQMCRepStudentT(integrand, abs_tol=QUANTILE * atol).integrate()
        return float(value), float(data.n_total)

    for library, run in [("jaxqmc", jaxqmc), ("QMCPy", peer)]:
        runs = [once(lambda run=run, seed=seed: run(seed)) for seed in range(RUNS)]
        seconds, (values, points) = [x for x, _ in runs], np.transpose([x for _, x in runs])
        times = seconds[0], float(np.median(seconds[1:]))
        yield [name, rtol, library, *times, int(np.median(points)), rms(values / exact, 1)]


def all_rows() -> Iterator[list[Any]]:
    for dim, rtol in [(9, 1e-4), (100, 3e-4)]:
        exact = np.pi ** (dim / 2) * hyp1f1(dim / 2, 0.5, -0.25)
        yield from rows(f"Keister, {dim} dimensions", dim, exact, rtol, keister, qmcpy.Keister)
    functions = lambda z: mortgage(jnp.cumsum(z), jnp), their_mortgage
    yield from rows("mortgage, 360 months", 360, 131.787029522, 1e-6, *functions)


if __name__ == "__main__":
    titles = ["integral", "rtol", "library", "first, s", "later, s", "points", "RMS relative error"]
    print_table(titles, all_rows())
