"""A different transform on each level."""

from collections.abc import Mapping

from jax import Array

from jaxqmc._core.checks import as_count, bad_argument
from jaxqmc.transforms.base import Target, Transform
from jaxqmc.transforms.custom import as_transform


class PerLevel(Transform):
    """A different transform for each level, chosen by the level's dimension: steps times factors.

    Attributes:
        transforms: A dict from a dimension to the transform for it.
        otherwise: The transform for every other dimension. Without it, a dimension that is not
            listed is an error.

    >>> from jaxqmc.transforms import Forward, Permutation
    >>> levels = PerLevel({2: Permutation([1, 0])}, otherwise=Forward())
    >>> levels([1, 2]).tolist(), levels([1, 2, 3]).tolist()
    ([2.0, 1.0], [1.0, 2.0, 3.0])
    """

    transforms: Mapping[int, Transform]
    otherwise: Transform | None = None

    def _normalize(self) -> None:
        if not isinstance(self.transforms, Mapping):
            remedy = "use a dict from each level's dimension to its transform"
            raise bad_argument("transforms", self.transforms, remedy)
        listed = self.transforms.items()
        self._set(transforms={as_count("dimension", n): as_transform(each) for n, each in listed})
        if self.otherwise is not None:
            self._set(otherwise=as_transform(self.otherwise))

    def apply(self, x: Array) -> Array:
        return self._for(len(x)).apply(x)

    def transpose(self, x: Array) -> Array:
        return self._for(len(x)).transpose(x)

    def fit(self, target: Target) -> Transform:
        return self._for(target.dim).fit(target)

    def _for(self, dim: int) -> Transform:
        transform = self.transforms.get(dim, self.otherwise)
        if transform is None:
            remedy = f"this PerLevel lists {sorted(self.transforms)}; add it, or give `otherwise`"
            raise bad_argument("dimension", dim, remedy)
        return transform
