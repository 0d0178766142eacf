"""How accurately to solve for a direction."""

_TIGHTEST = 1e-10


class Forcing:
    """The tolerances of one solve, none of them above ``loosest`` while more steps will follow."""

    def __init__(self, loosest: float) -> None:
        self._loosest = loosest
        self._norm, self._contraction = 0.0, 1.0

    def note(self, norm: float) -> float:
        """Take the residual norm before a linear solve, and return the last step's ratio of norms."""
        if self._norm and norm != self._norm:
            self._contraction = norm / self._norm
        self._norm = norm
        return self._contraction

    def term(self, needed: float, blend: float, steps_left: int) -> float:
        """Linear errors alone must leave room to finish within a third of the steps that are left."""
        return forcing_term(self._contraction, needed, blend, min(self._loosest, needed ** (3 / max(steps_left, 3))))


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
