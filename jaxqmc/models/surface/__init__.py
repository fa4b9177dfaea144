"""From quoted implied vols to a local vol that gives them back."""

from jaxqmc.models.surface.quotes import VolSurface
from jaxqmc.models.surface.report import SurfaceFit

__all__ = ["SurfaceFit", "VolSurface"]
