"""The models and the small tools that several files of tests share."""

import contextlib
import os
import subprocess
import sys

import jax
import jax.numpy as jnp

import jaxqmc as jq
from tests.oracles import KEY

HESTON = jq.Heston(100, 0.03, 0.04, 1.5, 0.04, 0.3, -0.7)
NIG = jq.NIG(100, 0.04, 15, -5, 0.5)
CEV = jq.SDE(100.0, 0.04, lambda t, x, _: 0.04 * x, lambda t, x, _: 3 * abs(x) ** 0.5)
PAIR = jq.BlackScholes([100, 90], 0.04, [0.3, 0.2], correlation=0.4)


def plain(samples=64, **options):
    return jq.SingleLevel(samples, **{"transform": jq.Forward(), "smooth": False} | options)


def greek(names, model, contract, method=None):
    method = method or jq.SingleLevel(4096)

    def chosen(key):
        greeks = jq.greeks(model, contract, method, key=key)
        return [getattr(greeks, name) for name in names.split()]

    return jax.jit(chosen)(KEY)


def call(prices):
    return jnp.maximum(prices[-1] - 100, 0)


def differences(function, x, bump=1e-2):
    down, here, up = (function(x + step) for step in (-bump, 0, bump))
    return (up - down) / (2 * bump), (up - 2 * here + down) / bump**2


def growth(scale, x):
    return jnp.exp(scale * x.mean())


def working_memory(function, *arguments):
    return jax.jit(function).lower(*arguments).compile().memory_analysis().temp_size_in_bytes


def run_python(code, **environment):
    command = [sys.executable, "-c", code]
    result = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result.stdout


@contextlib.contextmanager
def compiling_nothing(caplog):
    caplog.clear()
    with jax.log_compiles():
        yield
        assert not [message for message in caplog.messages if message.startswith("Compiling")]
        jax.jit(lambda: 1)()
        assert any(message.startswith("Compiling") for message in caplog.messages)
