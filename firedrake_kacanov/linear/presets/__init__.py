"""The solver for each kind of block. To add one, write its module and list its ``Preset`` here."""

from firedrake_kacanov.linear.presets import (
    auxiliary_space,
    base,
    columns,
    multigrid,
    point_block,
    pressure_laplacian,
    pressure_mass,
)

#: A block gets the first that suits it. A problem with a block that none suits is left to factors.
PRESETS = [
    pressure_laplacian.COMMUTATOR, pressure_mass.PRESET, pressure_laplacian.FLUX, pressure_laplacian.DARCY,
    auxiliary_space.PRESET, point_block.PRESET, columns.PRESET, multigrid.GEOMETRIC, multigrid.POLYNOMIAL,
    multigrid.ALGEBRAIC, base.FACTORS,
]
