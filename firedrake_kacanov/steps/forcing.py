"""How accurately to solve for a direction."""

_TIGHTEST = 1e-10


def linear_forcing_term(needed: float) -> float:
    """A linear problem is to end in one step, in whichever norm the KSP measures."""
    return min(max(0.01 * needed, 1e-12), 0.01)


def forcing_term(contraction: float, needed: float, blend: float, loosest: float) -> float:
    """The relative tolerance of the next linear solve.

    ``contraction`` is the last step's ratio of residuals, and ``needed`` the ratio that would end
    the solve. A Newton step can square the contraction (Eisenstat and Walker's second choice); a
    Kačanov step can only repeat it.
    """
    attainable = 0.5 * contraction ** (1 + blend) if contraction < 1 else 1.0
    # The last solve need do no more than finish, whichever norm it measures.
    return min(max(attainable, 0.5 * needed, _TIGHTEST), max(loosest, min(0.3 * needed, 0.1)))
