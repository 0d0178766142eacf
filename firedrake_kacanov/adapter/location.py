"""Which field, and which place on the mesh, an entry of a vector belongs to."""

import firedrake
import numpy as np
import ufl
from mpi4py import MPI

from firedrake_kacanov.adapter.arrays import norm_of, set_array


def describe_largest(u: firedrake.Function, entries: np.ndarray) -> str:
    """Say where a vector in the space of ``u`` is largest, or not finite. Collective."""
    sizes, comm = np.nan_to_num(np.abs(entries), nan=np.inf, posinf=np.inf), u.comm
    _, owner = comm.allreduce((sizes.max(initial=-1.0), comm.rank), MPI.MAXLOC)
    basis = firedrake.Function(u.function_space())
    set_array(basis, np.arange(len(sizes)) == (sizes.argmax() if comm.rank == owner else -1))
    number, field = next((number, field) for number, field in enumerate(basis.subfunctions) if norm_of(field))
    name = f"field {number} ({u.subfunctions[number].name()})" if len(u.subfunctions) > 1 else u.name()
    if field.ufl_element().family() == "Real":
        return f"in {name}"
    return f"in {name}, near ({', '.join(f'{x:.4g}' for x in _centre(field))})"


def _centre(basis: firedrake.Function) -> np.ndarray:
    """The centre of mass of a basis function's square, which any element on any mesh has."""
    mesh = basis.function_space().mesh()
    powers = ufl.as_vector([1, *ufl.SpatialCoordinate(mesh)])
    choice = firedrake.Constant(np.zeros(len(powers)))
    form = ufl.inner(basis, basis) * ufl.dot(choice, powers) * ufl.dx(domain=mesh)
    moments = []
    for row in np.eye(len(powers)):
        choice.assign(row)
        moments.append(firedrake.assemble(form))
    return np.array(moments[1:]) / moments[0]
