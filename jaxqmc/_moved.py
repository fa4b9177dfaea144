"""Old pickles name a class by the module that it was released in."""

import importlib
import sys

MOVED = {
    "jaxqmc._grid": "jaxqmc._timeline.grid",
    "jaxqmc._path": "jaxqmc._timeline.path",
    "jaxqmc._checks": "jaxqmc._core.checks",
    "jaxqmc._pytree": "jaxqmc._core.pytree",
    "jaxqmc._numerics": "jaxqmc._math.numerics",
    "jaxqmc._regularity": "jaxqmc._tracing.regularity",
    "jaxqmc.estimators.report": "jaxqmc.convergence.summary",
    "jaxqmc.estimators.complexity": "jaxqmc.convergence.complexity",
}


def keep_released_modules() -> None:
    sys.modules.update({old: importlib.import_module(new) for old, new in MOVED.items()})
