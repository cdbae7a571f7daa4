"""What follows from the operators of a solver's Hamiltonian."""

from __future__ import annotations

from collections.abc import Mapping
from importlib import import_module
from typing import Any

import numpy as np

from .._adapters.triqs.operators import Operator
from .._data import Array
from .._dmft.matrices import hermitian


def terms_of(operator: Any, sizes: Mapping[str, int]) -> Operator | None:
    """With the flavours numbered block by block. None if it is missing, or acts on other flavours."""
    try:
        listed = [([(bool(creates), tuple(at)) for creates, at in term], value) for term, value in operator]
    except (TypeError, ValueError):
        return None
    flavours = [(name, index) for name, size in sizes.items() for index in range(size)]
    numbers = {flavour: number for number, flavour in enumerate(flavours)}
    terms = []
    for factors, value in listed:
        if any(flavour not in numbers for _, flavour in factors):
            return None
        created, removed = (
            [numbers[f] for creates, f in factors if creates == kind] for kind in (True, False)
        )
        terms.append((complex(value), created, removed))
    return Operator(terms, len(flavours))


def two_body_part(operator: Operator) -> Operator:
    return Operator([term for term in operator.terms if len(term[1]) + len(term[2]) > 2], operator.flavours)


def from_density_matrix(solver: Any, h_int: Any, sizes: Mapping[str, int]) -> dict[str, Array] | None:
    """Sigma's moments, (2, d, d) a block, from the density matrix of cthyb. None if TRIQS cannot give them.

    The solver's own `Sigma_moments` may be those of an earlier call, and are wrong for matrices in some
    releases. These are right in all.
    """
    try:
        operators, trace = import_module("triqs.operators"), import_module("triqs.atom_diag").trace_rho_op
        rho, atom = solver.density_matrix, solver.h_loc_diagonalization
        found = {}
        for name, size in sizes.items():
            values = np.zeros((2, size, size), complex)
            for row in range(size):
                moved = operators.c(name, row)
                for order in range(2):
                    moved = moved * h_int - h_int * moved
                    for column in range(size):
                        creator = operators.c_dag(name, column)
                        values[order, row, column] = trace(rho, moved * creator + creator * moved, atom)
            hartree, mean_square = hermitian(values)
            found[name] = np.array([hartree, mean_square - hartree @ hartree])
    except (ImportError, AttributeError, TypeError, RuntimeError):  # the last is how C++ errors arrive
        return None
    return found
