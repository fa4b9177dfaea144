"""Orthogonal maps of R^n, and the Brownian paths that they construct."""

from jaxqmc.transforms.base import Compose, Forward, Target, Transform
from jaxqmc.transforms.bridge import BrownianBridge
from jaxqmc.transforms.butterfly import Butterfly, Rotations, WalshHadamard
from jaxqmc.transforms.combinators import BlockDiagonal, Kronecker, Permutation, Transposed
from jaxqmc.transforms.custom import Dense
from jaxqmc.transforms.fourier import DCT, DST, Hartley, Hilbert, RealFourier, WTransform
from jaxqmc.transforms.haar import Haar, InverseHaar
from jaxqmc.transforms.householder import Householder, with_leading_columns
from jaxqmc.transforms.m_step import MStepBridge, MStepForward
from jaxqmc.transforms.paths import brownian_path, interpolate_bridge
from jaxqmc.transforms.pca import PCA, leading_components
from jaxqmc.transforms.per_level import PerLevel

__all__ = [
    "DCT",
    "DST",
    "PCA",
    "BlockDiagonal",
    "BrownianBridge",
    "Butterfly",
    "Compose",
    "Dense",
    "Forward",
    "Haar",
    "Hartley",
    "Hilbert",
    "Householder",
    "InverseHaar",
    "Kronecker",
    "MStepBridge",
    "MStepForward",
    "PerLevel",
    "Permutation",
    "RealFourier",
    "Rotations",
    "Target",
    "Transform",
    "Transposed",
    "WTransform",
    "WalshHadamard",
    "brownian_path",
    "interpolate_bridge",
    "leading_components",
    "with_leading_columns",
]
