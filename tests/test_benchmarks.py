"""The benchmarks take too long to run here, but each is listed and each imports."""

import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks.__main__ import benchmarks

ROOT = Path(__file__).parents[1]
FILES = sorted(file for file in ROOT.glob("benchmarks/**/*.py") if not file.stem.startswith("__"))


def python(*arguments):
    return subprocess.run([sys.executable, *arguments], cwd=ROOT, capture_output=True, text=True)


def test_each_benchmark_is_listed_under_a_name_of_its_own():
    runnable = [file.stem for file in FILES if "if __name__ ==" in file.read_text("utf-8")]
    lines = python("-m", "benchmarks").stdout.splitlines()
    assert runnable and sorted(runnable) == sorted(benchmarks())
    assert [name for name in runnable if not any(f"  {name} " in line for line in lines)] == []


def test_help_describes_a_benchmark_and_a_wrong_name_is_refused():
    assert "python -m benchmarks note" in python("-m", "benchmarks", "note", "--help").stdout
    refused = python("-m", "benchmarks", "notes")
    assert refused.returncode == 1 and "'notes'" in refused.stderr and " note," in refused.stderr


@pytest.mark.slow
def test_each_benchmark_imports():
    """In another process, since they change JAX's settings. The peers need not be installed."""
    modules = [".".join(file.relative_to(ROOT).with_suffix("").parts) for file in FILES]
    code = """
import importlib, sys, unittest.mock
sys.modules.update({peer: unittest.mock.MagicMock() for peer in ("dal", "qmcpy", "QuantLib")})
for module in sys.argv[1:]:
    importlib.import_module(module)
"""
    run = python("-c", code, *modules)
    assert run.returncode == 0, run.stderr
