"""From a key and an index to uniforms, and from uniforms to normals."""

from jaxqmc.points.base import Points
from jaxqmc.points.lattice import GeneratingVector, Lattice
from jaxqmc.points.lattice_construction import search_lattice, worst_case_error
from jaxqmc.points.pseudo_random import PseudoRandom
from jaxqmc.points.rejection import accept_reject
from jaxqmc.points.sobol import Sobol

__all__ = [
    "GeneratingVector",
    "Lattice",
    "Points",
    "PseudoRandom",
    "Sobol",
    "accept_reject",
    "search_lattice",
    "worst_case_error",
]
