"""What a plan's pilot runs have found."""

from jaxqmc.transforms.per_level import PerLevel


class Searched(PerLevel):
    """Its transforms were found on padded grids. A grid of any other size takes `otherwise`."""

    @property
    def most_padded_steps(self) -> float:
        return self.otherwise.most_padded_steps if self.otherwise else 0

    def __repr__(self) -> str:
        return f"Searched(dimensions={sorted(self.transforms)}, otherwise={self.otherwise})"
