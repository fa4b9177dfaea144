"""Find a transform for an integrand, and measure how well it suits."""

from jaxqmc.fitting.active_subspace import ActiveSubspace
from jaxqmc.fitting.choice import Choice
from jaxqmc.fitting.diagnostics import linear_fraction, mean_dimension, truncation_dimension
from jaxqmc.fitting.first_columns import FirstColumns
from jaxqmc.fitting.fitted import function_target
from jaxqmc.fitting.linear_transform import LT
from jaxqmc.fitting.objectives import (
    interaction,
    log_variance,
    unexplained_variance,
    weighted_dimension,
)
from jaxqmc.fitting.ranking import rank_transforms
from jaxqmc.fitting.regression import Regression
from jaxqmc.fitting.trainable import (
    trainable_butterfly,
    trainable_reflections,
    trainable_rotation,
)
from jaxqmc.fitting.tuning import Tuning, tune

__all__ = [
    "LT",
    "ActiveSubspace",
    "Choice",
    "FirstColumns",
    "Regression",
    "Tuning",
    "function_target",
    "interaction",
    "linear_fraction",
    "log_variance",
    "mean_dimension",
    "rank_transforms",
    "trainable_butterfly",
    "trainable_reflections",
    "trainable_rotation",
    "truncation_dimension",
    "tune",
    "unexplained_variance",
    "weighted_dimension",
]
