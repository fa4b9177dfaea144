"""One device, four devices and two processes give the same estimates.

Run as a script, this file is one of the two processes.
"""

import contextlib
import json
import os
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType
from jax.tree_util import Partial

import jaxqmc as jq

MODEL, OPTION = jq.BlackScholes(100, 0.04, 0.3), jq.Asian(100, 1, fixings=8)
PLAIN = {"transform": jq.Forward(), "smooth": False}


def growth(scale, x):
    return jnp.exp(scale * x.sum())


def fixed_integral(key, mesh, scale=0.25):
    """Its blocks neither end at the last point nor divide evenly among four devices."""
    method = jq.SingleLevel(5 * 2**13 - 7, replicates=4, **PLAIN)
    return jq.integrate(Partial(growth, scale), 4, method, key=key, mesh=mesh)


def adaptive_integral(key, mesh):
    method = jq.SingleLevel(**PLAIN)
    return jq.integrate(Partial(growth, 0.25), 4, method, key=key, atol=1e-5, mesh=mesh)


def multilevel_price(key, mesh):
    return jq.price(MODEL, OPTION, jq.Multilevel((512, 2), **PLAIN), key=key, mesh=mesh)


def adaptive_price(key, mesh):
    return jq.price(MODEL, OPTION, jq.SingleLevel(**PLAIN), key=key, atol=3e-3, mesh=mesh)


def adaptive_greeks(key, mesh):
    return jq.greeks(MODEL, OPTION, jq.SingleLevel(**PLAIN), key=key, atol=3e-3, mesh=mesh)


RUNS = [fixed_integral, adaptive_integral, multilevel_price, adaptive_price, adaptive_greeks]
PROCESS_RUNS = [adaptive_integral, adaptive_price, adaptive_greeks]  # Greeks end in a fixed run.


def numbers(run, mesh):
    """Every number in the result: values, errors, costs and levels."""
    parts = []
    for path, part in jax.tree.leaves_with_path(run(jax.random.key(0), mesh)):
        # The skew that widens an error is read block by block, so it counts to fewer digits.
        weight = 1e-7 if "stderr" in jax.tree_util.keystr(path) else 1
        parts.append(weight * np.ravel(np.asarray(part, float)))
    return np.concatenate(parts)


def assert_as_on_one_device(found, run):
    expected = numbers(run, None)
    assert np.isfinite(expected).all()
    np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-12)


@pytest.fixture
def mesh():
    return jax.make_mesh((2, 2), ("rows", "columns"))


@pytest.mark.parametrize(
    "run", [*RUNS[:2], *(pytest.param(run, marks=pytest.mark.slow) for run in RUNS[2:])]
)
def test_four_devices_agree_with_one(run, mesh):
    assert_as_on_one_device(numbers(run, mesh), run)


@pytest.mark.slow
def test_the_current_mesh_works_if_its_axes_are_automatic():
    automatic, explicit = (
        jax.make_mesh((2, 2), ("rows", "columns"), (kind, kind))
        for kind in (AxisType.Auto, AxisType.Explicit)
    )
    with jax.set_mesh(automatic):
        found = numbers(fixed_integral, automatic)
    assert_as_on_one_device(found, fixed_integral)
    with jax.set_mesh(explicit), pytest.raises(ValueError, match=r"outside jax\.set_mesh"):
        numbers(fixed_integral, explicit)


@pytest.mark.slow
def test_a_sharded_run_maps_and_differentiates(mesh):
    def slopes(mesh):
        def values(scales):
            return jax.vmap(lambda a: fixed_integral(jax.random.key(0), mesh, a).value)(scales)

        return jax.jit(jax.grad(lambda scales: values(scales).sum()))(np.array([0.1, 0.25]))

    np.testing.assert_allclose(slopes(mesh), slopes(None), rtol=1e-12)


def test_only_sums_cross_devices(mesh):
    text = (
        jax.jit(lambda key: fixed_integral(key, mesh)).lower(jax.random.key(0)).compile().as_text()
    )
    exchanges = [line for line in text.splitlines() if " all-" in line or " collective-" in line]
    assert len(exchanges) == 1 and "= f64[4,3]{1,0} all-reduce(" in exchanges[0]


@contextlib.contextmanager
def two_processes(task):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    direct = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    options = {"env": direct | {"JAX_PLATFORMS": "cpu"}, "text": True}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    processes = [
        subprocess.Popen([sys.executable, __file__, task, address, rank], **options, **pipes)
        for rank in "01"
    ]
    try:
        yield processes
    finally:
        for process in processes:
            process.kill()
            process.communicate()


@pytest.mark.slow
def test_two_processes_agree_with_one():
    with two_processes("agree") as processes:
        for process in processes:
            output, errors = process.communicate(timeout=600)
            assert process.returncode == 0, errors
            results = json.loads(output.splitlines()[-1])
            for run, found in zip(PROCESS_RUNS, results, strict=True):
                assert_as_on_one_device(found, run)


@pytest.mark.slow
def test_a_lost_process_gives_an_error_and_no_estimate():
    with two_processes("outlast") as (survivor, lost):
        assert "running\n" in lost.stdout
        lost.kill()
        output, errors = survivor.communicate(timeout=120)
    assert survivor.returncode != 0 and "estimate" not in output
    assert "Gloo" in errors or "heartbeat" in errors


def main(task, address, rank):
    jax.config.update("jax_enable_x64", True)
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=int(rank),
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
        heartbeat_timeout_seconds=10 if task == "outlast" else 100,
        shutdown_timeout_seconds=1 if task == "outlast" else 100,
    )
    mesh = jax.make_mesh((jax.device_count(),), ("devices",))
    assert mesh.size == 2 * jax.local_device_count()
    if task == "agree":
        print(json.dumps([numbers(run, mesh).tolist() for run in PROCESS_RUNS]))
        return
    key, method, budget = jax.random.key(0), jq.SingleLevel(**PLAIN), jq.Budget(cost=1e15)
    adaptive_integral(key, mesh)
    print("running", flush=True)
    f = Partial(growth, 0.25)
    print("estimate", jq.integrate(f, 4, method, key=key, atol=1e-12, budget=budget, mesh=mesh))


if __name__ == "__main__":
    main(*sys.argv[1:])
