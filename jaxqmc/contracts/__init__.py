"""From a path to a payoff."""

from jaxqmc.contracts.asian import Asian
from jaxqmc.contracts.barrier import Barrier
from jaxqmc.contracts.base import Contract
from jaxqmc.contracts.double_average import DoubleAverage
from jaxqmc.contracts.european import Digital, European
from jaxqmc.contracts.exercise import American, Cancellable
from jaxqmc.contracts.lookback import Lookback
from jaxqmc.contracts.payoff import Payoff
from jaxqmc.contracts.script import Script
from jaxqmc.contracts.underlying import Basket, BestOf, WorstOf

__all__ = [
    "American",
    "Asian",
    "Barrier",
    "Basket",
    "BestOf",
    "Cancellable",
    "Contract",
    "Digital",
    "DoubleAverage",
    "European",
    "Lookback",
    "Payoff",
    "Script",
    "WorstOf",
]
