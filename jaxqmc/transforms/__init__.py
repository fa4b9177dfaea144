"""Orthogonal maps of R^n, and the Brownian paths that they construct."""

from jaxqmc.transforms.base import Compose, Forward, Target, Transform
from jaxqmc.transforms.bridge import BrownianBridge
from jaxqmc.transforms.combinators import BlockDiagonal, Kronecker, Permutation, Transposed
from jaxqmc.transforms.custom import Dense
from jaxqmc.transforms.pca import PCA, leading_components

__all__ = [
    "PCA",
    "BlockDiagonal",
    "BrownianBridge",
    "Compose",
    "Dense",
    "Forward",
    "Kronecker",
    "Permutation",
    "Target",
    "Transform",
    "Transposed",
    "leading_components",
]
