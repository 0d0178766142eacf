"""A silicon pn junction by drift-diffusion, with each voltage solved from the same guess and no ramp.

The unknowns are the potential and two quasi-Fermi potentials. Shockley's law for a short diode gives the current.
"""

import matplotlib.pyplot as plt
import numpy as np
from common import arguments, save, say, try_newton
from firedrake import *

from firedrake_kacanov import history

args = arguments(__doc__, cells=400)
# SI units. The diode is so short that no carrier recombines on its way through.
length, doping, intrinsic, thermal, charge, permittivity = 4e-6, 1e22, 1e16, 0.02585, 1.602e-19, 1.036e-10
electron_mobility, hole_mobility = 0.14, 0.045
built_in = 2 * thermal * np.arcsinh(doping / (2 * intrinsic))

mesh = IntervalMesh(args.cells, length)
x, = SpatialCoordinate(mesh)
V = FunctionSpace(mesh, "CG", 1)
Z = V * V * V
z, bias, side = Function(Z), Constant(0), sign(x - length / 2)
(psi, phi_n, phi_p), (v, p, q) = split(z), TestFunctions(Z)

electrons, holes = intrinsic * exp((psi - phi_n) / thermal), intrinsic * exp((phi_p - psi) / thermal)
electron_current = -charge * electron_mobility * electrons * phi_n.dx(0)
hole_current = -charge * hole_mobility * holes * phi_p.dx(0)
F = (permittivity * psi.dx(0) * v.dx(0) - charge * (holes - electrons + doping * side) * v
     - electron_current * p.dx(0) - hole_current * q.dx(0)) * dx(degree=4)
bcs = [DirichletBC(Z.sub(i), offset + bias, 1) for i, offset in enumerate((-built_in / 2, 0, 0))]
bcs += [DirichletBC(Z.sub(i), value, 2) for i, value in enumerate((built_in / 2, 0, 0))]
problem = NonlinearVariationalProblem(F, z, bcs)
solver = NonlinearVariationalSolver(problem, solver_parameters={"snes_type": "kacanov"})


def start_from_neutrality(volts):
    bias.assign(volts)
    z.assign(0).sub(0).interpolate(built_in / 2 * side)


def shockley(volts):
    """The current density of the minority carriers that diffuse across the two neutral regions."""
    depleted = np.sqrt(4 * permittivity * (built_in - volts - 2 * thermal) / (charge * doping))
    diffusivity = thermal * (electron_mobility + hole_mobility)
    return charge * intrinsic**2 / doping * diffusivity / ((length - depleted) / 2) * np.expm1(volts / thermal)


voltages, currents, steps = np.linspace(0.3, 0.55, 6), [], []
start_from_neutrality(voltages[-1])
try_newton(NonlinearVariationalSolver(problem), z)
for volts in voltages:
    start_from_neutrality(volts)
    solver.solve()
    currents.append(assemble((electron_current + hole_current) * dx(degree=4)) / length)
    steps.append(len(history(solver)))
error = np.abs(currents / shockley(voltages) - 1).max()
say(f"Kačanov converges in {min(steps)} to {max(steps)} steps; relative error against Shockley's law {error:.1e}")

figure, (densities, curve) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
position = Function(V).interpolate(1e6 * x).dat.data_ro
for label, density in ("Electrons", electrons), ("Holes", holes):
    densities.semilogy(position, Function(V).interpolate(density).dat.data_ro, ".", markersize=3, label=label)
densities.set(xlabel="x (µm)", ylabel="Density (m⁻³)", title=f"Carriers at {voltages[-1]} V")
curve.semilogy(voltages, shockley(voltages), label="Shockley's law")
curve.semilogy(voltages, currents, "o", label="Computed")
curve.set(xlabel="Voltage (V)", ylabel="Current density (A/m²)", title="Each point from the same guess")
densities.legend(markerscale=3)
curve.legend()
save(figure, args.output / "diode.png")
