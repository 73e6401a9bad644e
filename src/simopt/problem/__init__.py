"""What is to be optimised: parameters, inputs, objective, constraints and budget. Needs no torch."""

from simopt.problem.arrays import Array
from simopt.problem.budget import Allowance, Budget
from simopt.problem.inputs import Inputs
from simopt.problem.objective import Constraint, Objective
from simopt.problem.parameter import Parameter
from simopt.problem.problem import CallSettings, Family, Fidelity, Problem, Simulator
from simopt.problem.requirement import Requirement
from simopt.problem.space import Space

__all__ = [
    "Allowance",
    "Array",
    "Budget",
    "CallSettings",
    "Constraint",
    "Family",
    "Fidelity",
    "Inputs",
    "Objective",
    "Parameter",
    "Problem",
    "Requirement",
    "Simulator",
    "Space",
]
