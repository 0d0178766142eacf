"""The error for a residual whose coefficients cannot be told from its linear factors."""


class LinearizationError(ValueError):
    """The Kačanov operator cannot be derived from this residual."""

    def __init__(self, cause: str) -> None:
        super().__init__(
            f"Cannot derive the Kačanov operator: {cause}. Pass the operator yourself as J= and set "
            '"snes_kacanov_operator": "jacobian"; without J=, that option uses the true Jacobian.'
        )
        self.cause = cause
