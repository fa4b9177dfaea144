"""Multilevel quasi-Monte Carlo with fast orthogonal transforms, in JAX."""

from jaxqmc import closed_form, convergence, fitting, points, trades, transforms
from jaxqmc._moved import keep_released_modules as _keep_released_modules
from jaxqmc.contracts import (
    American,
    Asian,
    Barrier,
    Basket,
    BestOf,
    Cancellable,
    Digital,
    DoubleAverage,
    European,
    Lookback,
    Payoff,
    Script,
    WorstOf,
)
from jaxqmc.dates import year_fractions
from jaxqmc.estimators.coarsening import coarsen
from jaxqmc.estimators.estimate import Estimate
from jaxqmc.estimators.methods import Multilevel, SingleLevel
from jaxqmc.estimators.tolerance import Budget, ConvergenceWarning
from jaxqmc.fitting import LT, ActiveSubspace, Regression, tune
from jaxqmc.integration import integrate, integrate_levels
from jaxqmc.models import (
    CIR,
    NIG,
    SDE,
    Bates,
    BlackScholes,
    Curve,
    Discounted,
    Dividends,
    Heston,
    HullWhite,
    Joint,
    LocalVol,
    MarkovModel,
    Merton,
    Model,
    Noise,
    Quanto,
    RoughBergomi,
    StochasticLocalVol,
    SurfaceFit,
    VarianceGamma,
    VolSurface,
)
from jaxqmc.points import Lattice, PseudoRandom, Sobol
from jaxqmc.pricing.book import greeks_book, price_book
from jaxqmc.pricing.book_results import book_frame, book_total
from jaxqmc.pricing.cash_flows import CashFlows, cash_flows
from jaxqmc.pricing.exercise.boundary import Boundary, exercise_boundary
from jaxqmc.pricing.exercise.policy import Policy
from jaxqmc.pricing.greeks import Greeks, greeks
from jaxqmc.pricing.paths import Paths, paths
from jaxqmc.pricing.price import plan, price
from jaxqmc.pricing.scenarios import Scenarios, scenarios
from jaxqmc.pricing.targets import target_of
from jaxqmc.transforms import PCA, BrownianBridge, Forward

__all__ = [
    "CIR",
    "LT",
    "NIG",
    "PCA",
    "SDE",
    "ActiveSubspace",
    "American",
    "Asian",
    "Barrier",
    "Basket",
    "Bates",
    "BestOf",
    "BlackScholes",
    "Boundary",
    "BrownianBridge",
    "Budget",
    "Cancellable",
    "CashFlows",
    "ConvergenceWarning",
    "Curve",
    "Digital",
    "Discounted",
    "Dividends",
    "DoubleAverage",
    "Estimate",
    "European",
    "Forward",
    "Greeks",
    "Heston",
    "HullWhite",
    "Joint",
    "Lattice",
    "LocalVol",
    "Lookback",
    "MarkovModel",
    "Merton",
    "Model",
    "Multilevel",
    "Noise",
    "Paths",
    "Payoff",
    "Policy",
    "PseudoRandom",
    "Quanto",
    "Regression",
    "RoughBergomi",
    "Scenarios",
    "Script",
    "SingleLevel",
    "Sobol",
    "StochasticLocalVol",
    "SurfaceFit",
    "VarianceGamma",
    "VolSurface",
    "WorstOf",
    "book_frame",
    "book_total",
    "cash_flows",
    "closed_form",
    "coarsen",
    "convergence",
    "exercise_boundary",
    "fitting",
    "greeks",
    "greeks_book",
    "integrate",
    "integrate_levels",
    "paths",
    "plan",
    "points",
    "price",
    "price_book",
    "scenarios",
    "target_of",
    "trades",
    "transforms",
    "tune",
    "year_fractions",
]

_keep_released_modules()
