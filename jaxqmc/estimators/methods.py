"""The choices that make an estimator: how many points, which, on what levels."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxqmc._core.checks import as_count, bad_argument, one_of, plain_spelling
from jaxqmc._core.pytree import Module, static
from jaxqmc.estimators.estimate import Reasons
from jaxqmc.points import Points, Sobol
from jaxqmc.transforms import Transform
from jaxqmc.transforms.custom import as_transform

MAX_LEVELS = 24
MAX_REPLICATES = 2**20
MAX_STEPS = 2**20


class Remarks(tuple[str, ...]):
    """Lines to print. All instances compare equal, so that a change of words recompiles nothing."""

    __eq__, __ne__, __hash__ = Reasons.__eq__, Reasons.__ne__, Reasons.__hash__  # type: ignore[assignment]


class Method(Module):
    """The options that `SingleLevel` and `Multilevel` share, which `SingleLevel` describes.

    Printing a method that `plan` has made tells what was chosen, and why.
    """

    replicates: int = static(default=16, kw_only=True)
    points: Points = dataclasses.field(default_factory=Sobol, kw_only=True)
    transform: Transform | None = dataclasses.field(default=None, kw_only=True)
    scheme: str | None = static(default=None, kw_only=True)
    smooth: bool | str | None = static(default=None, kw_only=True)
    controls: int | None = static(default=None, kw_only=True)
    tilt: bool | None = static(default=None, kw_only=True)
    policy: Any = dataclasses.field(default=None, kw_only=True)
    _breaks: tuple[float, ...] = static(default=(), init=False, repr=False)
    _why: Remarks = static(default=Remarks(), init=False, repr=False)

    def __str__(self) -> str:
        return "\n".join(self._why) or repr(self)

    @property
    def counts(self) -> tuple[int, ...] | None:
        """Points per replicate on each level, or None if a tolerance is to decide."""
        raise NotImplementedError

    def with_counts(self, counts: Sequence[int]) -> "Method":
        raise NotImplementedError

    def _normalize(self) -> None:
        self._set(replicates=as_count("replicates", self.replicates, most=MAX_REPLICATES))
        one_of("tilt", self.tilt, (None, True, False))
        self._set(scheme=plain_spelling(self.scheme), smooth=plain_spelling(self.smooth))
        if self.points is None:
            self._set(points=Sobol())
        if not isinstance(self.points, Points):
            raise bad_argument("points", self.points, "use Sobol(), Lattice() or PseudoRandom()")
        if self.transform is not None:
            self._set(transform=as_transform(self.transform))
        for name, least, most in [("steps", 1, MAX_STEPS), ("controls", 0, 16)]:
            if getattr(self, name) is not None:
                self._set(**{name: as_count(name, getattr(self, name), least, most)})

    def _checked_count(self, count: Any) -> int:
        count = as_count("samples", count)
        self.points.check_length("samples", count)
        return count


class SingleLevel(Method):
    """A method that averages the payoff on one time grid.

    Every option that is None is chosen to suit the problem.

    Attributes:
        samples: The number of points in each replicate. Any number works, and powers of two are the
            most accurate. Leave it out if a tolerance is to decide.
        steps: The least number of time steps. The contract's dates are always among them. By
            default there are just those dates if sampling is exact, and otherwise at least 64.
        replicates: The number of independent randomisations, whose spread gives the error bar.
        points: `Sobol()`, which is the default, `Lattice()` or `PseudoRandom()`.
        transform: An orthogonal transform, a matrix, or a linear function of one vector.
        scheme: The name of one of the model's schemes for a time step.
        smooth: False for the plain payoff, True for the smoothest form that applies, or the name of
            a smoothing, such as "preintegration" or "line". With "greeks", the price is plain and
            only its derivatives are smoothed.
        controls: The number of leading coordinates in which Hermite control variates of degrees 1
            and 2 are fitted.
        tilt: Whether to use importance sampling for very volatile prices. By default it is on if a
            log price's standard deviation is above 2, or above 1 with no smoothing. Under tracing
            that is not known, and the default is off.
        policy: For early exercise, a `Policy`.

    >>> SingleLevel(4096, replicates=8).counts
    (4096,)
    """

    samples: int | None = static(default=None)
    steps: int | None = static(default=None)

    def _normalize(self) -> None:
        super()._normalize()
        if self.samples is not None:
            self._set(samples=self._checked_count(self.samples))

    @property
    def counts(self) -> tuple[int, ...] | None:
        return None if self.samples is None else (self.samples,)

    def with_counts(self, counts: Sequence[int]) -> Method:
        return self._with(samples=counts[0])


class Multilevel(Method):
    """A method that adds corrections from finer time grids to the mean on a coarse one.

    With P_l the payoff on level l, it estimates E P_0 + E(P_1 - P_0) + ... + E(P_L - P_(L-1)), with
    separate points for each term. If the model is sampled exactly, level L is the contract's
    schedule, and the lower levels drop dates from it. Otherwise each level divides the time steps
    of the one below. The options that are not listed here are those of `SingleLevel`.

    Attributes:
        samples: The number of points in each replicate on each level, coarsest first. Leave it out
            if a tolerance is to decide.
        refinement: The ratio of the number of steps on one level to that on the one below.
        steps: The number of time steps on level 0. Where the levels divide the steps, the default
            is the contract's dates alone.
        antithetic: Whether to average each fine path with its mirror image about the coarse one, as
            Giles and Szpruch do. That cancels Lévy areas, and most of an average's correction. By
            default it is on where it helps. The pair counts once in `cost`.

    >>> Multilevel((1024, 256, 64), refinement=4).counts
    (1024, 256, 64)
    """

    samples: tuple[int, ...] | None = static(default=None)
    refinement: int = static(default=2)
    steps: int | None = static(default=None, kw_only=True)
    antithetic: bool | None = static(default=None, kw_only=True)
    _has_substeps: bool = static(default=False, init=False, repr=False)

    def _normalize(self) -> None:
        super()._normalize()
        self._set(refinement=as_count("refinement", self.refinement, least=2))
        if self.samples is None:
            return
        if np.ndim(self.samples) != 1 or not 1 <= len(self.samples) <= MAX_LEVELS:
            remedy = f"give one count for each of 1 to {MAX_LEVELS} levels, like (1024, 256, 64)"
            raise bad_argument("samples", self.samples, remedy)
        self._set(samples=tuple(map(self._checked_count, np.asarray(self.samples).tolist())))

    @property
    def counts(self) -> tuple[int, ...] | None:
        return self.samples

    def with_counts(self, counts: Sequence[int]) -> Method:
        return self._with(samples=tuple(counts))


def check_method(method: Any) -> None:
    if not isinstance(method, Method | None):
        raise bad_argument("method", method, "use SingleLevel(...), Multilevel(...) or None")


def is_fixed(method: Method | None, has_tolerance: bool) -> bool:
    """Tell whether the method's own counts decide the run, with no tolerance to meet."""
    check_method(method)
    return method is not None and method.counts is not None and not has_tolerance
