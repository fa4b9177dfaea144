"""From Gaussian increments to a path."""

from jaxqmc.models.base import Model
from jaxqmc.models.black_scholes import BlackScholes
from jaxqmc.models.cir import CIR
from jaxqmc.models.curve import Curve
from jaxqmc.models.discounted import Discounted
from jaxqmc.models.dividends import Dividends
from jaxqmc.models.dynamics import Dynamics
from jaxqmc.models.heston import Heston
from jaxqmc.models.hull_white import HullWhite
from jaxqmc.models.joint import Joint
from jaxqmc.models.local_vol import LocalVol
from jaxqmc.models.markov import MarkovModel
from jaxqmc.models.merton import Bates, Merton
from jaxqmc.models.nig import NIG
from jaxqmc.models.noise import Noise
from jaxqmc.models.quanto import Quanto
from jaxqmc.models.rough_bergomi import RoughBergomi
from jaxqmc.models.sde import SDE
from jaxqmc.models.stochastic_local_vol import StochasticLocalVol
from jaxqmc.models.surface import SurfaceFit, VolSurface
from jaxqmc.models.variance_gamma import VarianceGamma

__all__ = [
    "CIR",
    "NIG",
    "SDE",
    "Bates",
    "BlackScholes",
    "Curve",
    "Discounted",
    "Dividends",
    "Dynamics",
    "Heston",
    "HullWhite",
    "Joint",
    "LocalVol",
    "MarkovModel",
    "Merton",
    "Model",
    "Noise",
    "Quanto",
    "RoughBergomi",
    "StochasticLocalVol",
    "SurfaceFit",
    "VarianceGamma",
    "VolSurface",
]
