"""Heid and Wihler's modified Kačanov iteration for Firedrake: ``"snes_type": "kacanov"``."""

import firedrake  # noqa: F401

from firedrake_kacanov import registration
from firedrake_kacanov.adapter.forms import linearize
from firedrake_kacanov.history import History, history
from firedrake_kacanov.linearization.derive import LinearizationError
from firedrake_kacanov.linearization.marker import frozen
from firedrake_kacanov.snes.kacanov import KacanovSNES

registration.register()
