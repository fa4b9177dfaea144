"""Find a transform for an integrand."""

from jaxqmc.fitting.active_subspace import ActiveSubspace
from jaxqmc.fitting.choice import Choice
from jaxqmc.fitting.first_columns import FirstColumns
from jaxqmc.fitting.fitted import function_target
from jaxqmc.fitting.linear_transform import LT
from jaxqmc.fitting.regression import Regression

__all__ = ["LT", "ActiveSubspace", "Choice", "FirstColumns", "Regression", "function_target"]
