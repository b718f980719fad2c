"""Rewrites between the IR and a solver, shared by the adapters.

Each takes a `Program` and returns one that carries its own way back.
"""

from convmodel.lowering.flat_cones import flat_cones_to_rows
from convmodel.lowering.program import ConeRows, Program
from convmodel.lowering.rotated import rotated_to_quadratic
from convmodel.lowering.scaling import rescaled
from convmodel.lowering.session import LoweredSession
from convmodel.lowering.squares import QuadraticObjective, squares_to_objective
from convmodel.lowering.standard_form import StandardForm
from convmodel.lowering.terms import terms_to_cones

__all__ = [
    "ConeRows",
    "LoweredSession",
    "Program",
    "QuadraticObjective",
    "StandardForm",
    "flat_cones_to_rows",
    "rescaled",
    "rotated_to_quadratic",
    "squares_to_objective",
    "terms_to_cones",
]
