"""The solver for each kind of block. To add one, write its module and list its ``Preset`` here."""

from firedrake_kacanov.linear.presets import base, multigrid, point_block, pressure_mass

#: A block gets the first that suits it. A problem with a block that none suits is left to factors.
PRESETS = [pressure_mass.PRESET, point_block.PRESET, multigrid.GEOMETRIC, multigrid.POLYNOMIAL, multigrid.ALGEBRAIC,
           base.FACTORS]
