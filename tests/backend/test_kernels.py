"""Repeated assembly gives what Firedrake's own does, bit for bit."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import Constant, dS, ds, dx, grad, inner
from firedrake.assemble import get_assembler
from helpers import dense, two_materials, values

from firedrake_kacanov.backend import kernels


def system(mesh):
    Z = fd.VectorFunctionSpace(mesh, "CG", 1) * fd.FunctionSpace(mesh, "DG", 0)
    z, k = fd.Function(Z), Constant(2)
    (u, p), (v, q) = fd.split(z), fd.TestFunctions(Z)
    facets = (fd.ds_v + fd.ds_t, fd.dS_h) if mesh.extruded else (ds(2), dS)
    F = ((k + p) * inner(grad(u), grad(v)) * dx + p * p * q * (dx if mesh.extruded else dx(1))
         + k * p * v[0] * facets[0] + fd.jump(p) * fd.jump(q) * facets[1])
    return F, z, k, [fd.DirichletBC(Z.sub(0).sub(1), 1, 1)]


@pytest.mark.parametrize("mesh", [two_materials, lambda: fd.ExtrudedMesh(fd.UnitIntervalMesh(3), 3)])
def test_it_follows_the_state_the_constants_and_the_mesh(mesh):
    F, z, k, bcs = system(mesh := mesh())
    J, random = fd.derivative(F, z), np.random.default_rng(0)
    assemblers = get_assembler(F, bcs=bcs), get_assembler(J, bcs=bcs, mat_type="aij")
    tensors, repeats = [item.allocate() for item in assemblers], [kernels._Repeated(item) for item in assemblers]
    for _ in range(3):
        for data in *z.dat, k.dat:
            data.data[...] = random.normal(size=data.data.shape)
        mesh.coordinates.dat.data[:] *= 1.5
        vector, matrix = (repeat(tensor) for repeat, tensor in zip(repeats, tensors, strict=True))
        # Firedrake shares this assembler, and so points its loops at another tensor here.
        assert (values(vector) == values(fd.assemble(F, bcs=bcs))).all()
        assert (matrix.petscmat[:, :] == dense(J, bcs=bcs)).all()


def test_only_a_real_field_is_left_to_firedrake():
    mesh = fd.UnitIntervalMesh(3)
    real, plain = (get_assembler(fd.TestFunction(fd.FunctionSpace(mesh, family, 0)) * dx).assemble
                   for family in ("R", "DG"))
    assert kernels.repeated(real) is real and isinstance(kernels.repeated(plain), kernels._Repeated)
    fd.PETSc.Log.begin()
    assert isinstance(kernels.repeated(plain), kernels._Repeated)
