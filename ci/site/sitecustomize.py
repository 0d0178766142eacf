"""Do for a checkout what firedrake_kacanov.pth does for an installed package."""

import _firedrake_kacanov_autoload  # noqa: F401
