"""From Gaussian increments to a path."""

from jaxqmc.models.base import Model
from jaxqmc.models.black_scholes import BlackScholes
from jaxqmc.models.cir import CIR
from jaxqmc.models.curve import Curve
from jaxqmc.models.heston import Heston
from jaxqmc.models.nig import NIG
from jaxqmc.models.sde import SDE

__all__ = ["CIR", "NIG", "SDE", "BlackScholes", "Curve", "Heston", "Model"]
