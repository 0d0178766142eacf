"""The named problems whose right answers are known as numbers."""

from collections.abc import Callable

from benchmarks.problems import (
    buoyancy,
    charges,
    fluids,
    gradient_laws,
    heat_transfer,
    obstacles,
    optimal_control,
    phase_fields,
    porous_media,
    reactions,
    solids,
)
from benchmarks.problems.problem import Problem
from benchmarks.problems.spaces import cube, square

#: Each problem, an integrand, its integral where a stock solver ends with help, and the decimal places that are known.
REPORTED = {
    "sand": (porous_media.sand, lambda h: h / 2, -0.195862, 6),
    "wetting front": (porous_media.wetting_front, lambda h: porous_media.van_genuchten(h, 0.0335, 2)[0], 3.882518, 6),
    "limited flux": (gradient_laws.limited_flux, lambda u: u * u, 1 / 3, 9),
    "limited flux on a finer mesh": (lambda: gradient_laws.limited_flux(200, 4), lambda u: u * u, 16 / 3, 7),
    "melting": (heat_transfer.melting, lambda T: T, 0.0249114, 7),
    "thin film": (fluids.thin_film, lambda z: z[0].dx(0) ** 2, 0.0111572, 7),
    "driven cavity": (fluids.driven_cavity, lambda z: z[0] ** 2 + z[1] ** 2, 0.104876, 6),
}
#: Each study, its functional where a stock solver ends under a ramp or from a good guess, and the most steps allowed.
MULTIPHYSICS = {
    "buffer": (reactions.buffer, 59.944273, 8), "charged wall": (charges.double_layer, -0.11176963, 25),
    "membrane": (charges.membrane, 0.43921444, 25), "reversed diode": (lambda: charges.diode(-2), 3694.1297, 100),
    "traps": (reactions.traps, 0.29710958, 130), "uptake": (reactions.uptake, 0.20264523, 25),
    "rubber": (solids.stretched_rubber, -0.25, 30),
    "cantilever": (solids.cantilever, -3.2599108, 40), "distance": (optimal_control.distance, 0.16638243, 20),
    "tidal channel": (fluids.tidal_channel, 2.9076997, 60), "indentation": (obstacles.indentation, -0.0022171761, 25),
    "heated cavity": (buoyancy.heated_cavity, 8.7051813, 25),
}
#: Studies to pose in several units, and their functionals.
SCALED = {"buffer": (reactions.buffer, 59.944273),
          "thin double layer": (lambda: charges.membrane(0.01, guess=0), 0.47104493),
          "forward diode": (lambda: charges.diode(0.5), 109.34203)}
#: Each case, its functional where a stock solver ends with help, and the most steps that it should take.
HARD = {
    "flame": (lambda: reactions.flame(1e10), 698.82538, 15),
    "nematic": (phase_fields.nematic, 0.76511927, 60),
    "hot wire": (heat_transfer.hot_wire, 749.49711, 60),
    "k-omega from zero": (fluids.k_omega, 0.30670463, 120),
    "k-omega": (lambda: fluids.k_omega(guess=(1, 10)), 0.30670463, 33),
    "k-omega at Re 1000": (lambda: fluids.k_omega(1000), 1.6644638, None),
    "switch with a soft penalty": (lambda: obstacles.switch(2.5, 0.2, 1e4), 0.77080309, 120),
    "switch with a bound": (lambda: obstacles.switch(penalty=0), 0.85784521, 45),
    "switch with a stiff penalty": (obstacles.switch, 0.85816239, None),
    "nozzle": (lambda: fluids.nozzle(0.4), 0.53511482, 150),
    "half cell": (charges.half_cell, 3.8487319, 60),
    "roll-up": (lambda: solids.roll_up(0.8), 0.23658507, 200),
    "shear bands": (solids.shear_bands, 20.630650, 25),
    "condensate": (phase_fields.condensate, 41.282431, 150),
}
#: Laws from plasticity and groundwater codes, in the same form. Newton's method followed a ramp of the law or the load.
FROM_PRACTICE = {
    "crystal slip in one step": (lambda: solids.crystal_slip(1e-2, 1), 104.409, 60),
    "crystal slip in short steps": (lambda: solids.crystal_slip(2e-3, 3), 105.02628, 60),
    "crystal slip in long steps": (lambda: solids.crystal_slip(1e-2, 3), 105.38783, 120),
    "pumped aquifer": (lambda: porous_media.aquifer(800), 9.639894, 40),
}
STEADY_STATES = {
    "convection at Ra 1e4": (lambda: buoyancy.steady_convection(1e4), 4.8845538, 50),
    "convection at Ra 1e6": (lambda: buoyancy.steady_convection(1e6), 22.048024, 50),
    "convection with a stiff lid": (lambda: buoyancy.steady_convection(1e4, 1e3), 10.158062, 50),
    "convection with a mobile lid": (buoyancy.mobile_lid, 8.5516180, 50),
    "Spalart-Allmaras": (fluids.spalart_allmaras, 18.451649, 50),
}
#: Each case, and its functional in closed form. The pellet's is where Newton's method ends from u = 7.
LOOKALIKES = {
    "insulated bar": (heat_transfer.insulated_bar, 1.0),
    "insulated bar with no null space given": (lambda: heat_transfer.insulated_bar(has_nullspace=False), 1.0),
    "insulated bar slightly out of balance": (lambda: heat_transfer.insulated_bar(1e-6), 1.0),
    "narrow gap": (lambda: obstacles.open_contact(0.01), 0.02),
    "wide gap": (lambda: obstacles.open_contact(100), 100.01),
    "radiating bar": (heat_transfer.radiating_bar, 2.0),
    "Robertson with dt 1e2": (lambda: reactions.robertson(1e2), reactions.robertson_product(1e2)),
    "Robertson with dt 1e5": (lambda: reactions.robertson(1e5), reactions.robertson_product(1e5)),
    "pellet at load 6": (lambda: reactions.pellet(6), 5.5979943),
    "pellet at load 20": (lambda: reactions.pellet(20), 6.6510105),
    "snap-through at load 6": (lambda: solids.snap_through(6), solids.snapped(6)),
    "snap-through at load 20": (lambda: solids.snap_through(20), solids.snapped(20)),
}
#: Meshes that are fine enough for multigrid, nested iteration or the primal-dual tangent, and the first field's squared
#: L2 norm where Newton's method ends with a line search. For Bingham's law it followed a ramp of the regularisation.
FINE: dict[str, tuple[Callable[[], Problem], float]] = {
    "p1.2": (lambda: gradient_laws.PROBLEMS["p1.2"](square(256)), 1.3063992e-8),
    "minimal surface": (lambda: gradient_laws.minimal_surface(square(192)), 0.085782859),
    "p4 on a hierarchy": (lambda: gradient_laws.PROBLEMS["p4"](square(256, 4)), 0.014158552),
    "heat in 3D": (lambda: heat_transfer.conductor(cube(24)), 0.72265363),
    "Bingham cavity": (lambda: gradient_laws.benchmark("bingham", 96), 0.014839021),
}
