"""Which operator to assemble: A, F' or one between."""

from dataclasses import dataclass

from firedrake_kacanov.core.failure import Failure
from firedrake_kacanov.core.iterates import Guess, Move, Point
from firedrake_kacanov.forms.secant import LocalSecant
from firedrake_kacanov.linear.completion import COMPLETION
from firedrake_kacanov.linearization.blend import Weights
from firedrake_kacanov.methods.doubt import Doubt
from firedrake_kacanov.methods.problem import Problem
from firedrake_kacanov.methods.signs import equation_sign
from firedrake_kacanov.methods.start import match_reference


@dataclass(frozen=True)
class SecantNeed:
    """When F' is replaced by a secant."""

    #: The secant is used once a step has had a delta below this.
    easy_delta: float = 0.7
    #: The secant is used once a step with F' has had |F_new| / |F_old| above this.
    easy_contraction: float = 0.4
    #: The secant is skipped after a step with |F_new| / |F_old| below this.
    final_contraction: float = 0.01
    #: Its kernels take seconds to compile, so it waits until the steps so far, times the unknowns, come to this.
    least_work: float = 1.5e5
    #: Or it waits until 1 / delta, summed over the steps with F', comes to this, as the solve will then be long.
    least_effort: float = 20.0
    #: A step of an earlier solve counts as this fraction of one, as few steps can be saved from a warm guess.
    earlier_steps: float = 0.05
    #: Both limits are for a form with up to this many conditions, and grow in proportion beyond.
    conditions: int = 6


SECANT_NEED = SecantNeed()


class Tangent:
    """A + lambda (F' - A), with lambda set by how the last steps went; A alone if the operator has no F'."""

    _weight: "BlendWeight | None"
    _uses_dual: bool
    _stiffens: bool

    def __init__(self, problem: Problem, guess: Guess) -> None:
        self._problem, self._form, self._options, self._log = problem, problem.form, problem.options, problem.log
        self._floor, self._effort, self._has_fitted = Floor(), 0.0, False
        self._doubt = None if guess.is_warm or problem.bounds or problem.form.is_given else Doubt(problem, guess)
        self._coercive = 0.0
        self._may_complete = problem.hides_a_law and "newton" in self._options.accelerations and not problem.bounds
        self._completes = False
        self._forget(guess.is_warm)

    def weights_at(self, point: Point) -> Weights:
        if floor := self._floor.weight:
            self._log.note("operator", f"has a floor of {floor:.1e}, as steps have been short")
            match_reference(self._problem, point.x)
        if not self._weight or not self._weight.uses_derivative:
            return Weights(floor=floor, coercive=self._coercive)
        if self._uses_secant:
            name = "primal-dual tangent" if self._uses_dual else "secant"
            self._log.note("operator", f"has the {name}, as a step has made poor progress")
        # Where F' is stiffer than A it only shortens a step, so with an energy it is used in full.
        blend = self._weight.blend
        return Weights(blend, 1.0 if self._descends else blend, self._problem.probe.structure.sign, floor=floor,
                       local=float(self._uses_secant), dual=float(self._uses_dual), coercive=self._coercive,
                       quotient=blend * self._completes)

    def retreat(self) -> bool:
        """Fall back on A alone for a step; False if that is where things stand already."""
        if retreats := bool((self._form.has_remainder or self._completes) and self._weight and self._weight.retreat()):
            self._log.note("operator", "A alone for this step")
        return retreats

    def drops_sources(self, start: Point, move: Move | Failure) -> bool:
        """Whether to take the step again, with the sources out of A from now on, as it has lost a field's sign.

        With a source in it, A can be indefinite, and with no load F(u) = A(u) u sends any guess to zero. Other problems
        keep the whole of A, which suits a wave equation.
        """
        problem, fields = self._problem, self._problem.fields
        if not (self._doubt and isinstance(move, Move)) or (field := self._doubt.field_at(move.point)) is None:
            return False
        self._doubt = None
        if not self._form.has_reactions:
            return False
        self._log.note("operator", f"without its sources, as {problem.user.field_name(field)} would lose its sign")
        self._form.equation_signs.assign([equation_sign(problem, start, fields.mask(number))
                                          for number in range(len(fields.slices))])
        self._coercive = 1.0
        self._forget(is_warm=False)
        return True

    def learn(self, start: Point, move: Move, moves_floor: bool = False) -> None:
        """Take note of a step that was taken with the last weights."""
        contraction = self._update_weight(start, move)
        is_newtons = move.blend == 1 or not self._form.can_blend
        if self._may_complete and not self._completes and is_newtons and contraction > COMPLETION.slow_contraction:
            self._log.note("operator", "completed by difference quotients of F, as a step has made poor progress")
            self._weight, self._completes = self._weight or BlendWeight(True), True
        if moves_floor:
            self._floor.update(self._fraction(move))
        # Where a law only softens, A is too stiff, and a Kačanov step is never short.
        self._stiffens |= not move.blend and self._fraction(move) < SECANT_NEED.easy_delta
        self._effort += 1 / min(self._fraction(move), 1.0) if move.blend else 0.0
        is_needed = move.descends and self._needs_secant(move, contraction) and self._can_repay_kernels()
        if (secant := self._form.secant if is_needed else None) and not self._has_fitted:
            # The weight of A and the floor have answered the faults of F', which the secant does not have.
            self._weight, self._floor, self._has_fitted = BlendWeight(True), Floor(), True
        self._uses_secant, self._uses_dual = bool(secant), bool(secant and self._fit(secant, start, move))

    def begin_afresh(self, start: Point, move: Move, keeps_floor: bool) -> None:
        """Take a step that was found in another way as the first."""
        self._floor = self._floor if keeps_floor else Floor()
        self._forget(is_warm=False)
        self._update_weight(start, move)

    def _forget(self, is_warm: bool) -> None:
        self._weight = BlendWeight(is_warm) if self._form.can_blend or self._completes else None
        self._descends = self._uses_secant = self._uses_dual = self._is_hard = self._stiffens = False

    def _fraction(self, move: Move) -> float:
        """delta, over the user's limit if that is below one."""
        return move.delta / min(self._options.full_step, 1.0)

    def _update_weight(self, start: Point, move: Move) -> float:
        """Returns the fraction of the residual that the step left."""
        self._descends, contraction = move.descends, move.point.norm / start.norm
        if self._weight:
            # A fixed step says nothing by its length, so its effect on the residual speaks for it.
            is_fixed_and_failing = self._options.has_fixed_step and contraction >= 1
            self._weight.update(0.0 if is_fixed_and_failing else self._fraction(move), contraction)
        return contraction

    def _fit(self, secant: LocalSecant, start: Point, move: Move) -> bool:
        """Say whether the primal-dual tangent applies. A kernel runs only if the next operator may need its result."""
        self._problem.user.set_state(move.point.x)
        secant.note(start.x, move.delta)
        if self._stiffens or self._problem.contexts.usual.is_rediscretised:
            softens, self._stiffens = secant.update()
            if softens := softens and not self._problem.user.is_matrix_free:
                secant.update_dual(self._uses_dual)
            return softens
        softens, self._stiffens = secant.update_dual(self._uses_dual)
        if self._stiffens or not softens:
            secant.update()
        else:
            secant.switch_off()
        return softens

    def _can_repay_kernels(self) -> bool:
        problem = self._problem
        steps = SECANT_NEED.earlier_steps * problem.memory.steps + problem.snes.getIterationNumber() + 1
        price = max(self._form.linearization.conditions / SECANT_NEED.conditions, 1) if self._form.linearization else 1
        return (self._effort >= price * SECANT_NEED.least_effort
                or steps * problem.vectors.state.getSize() >= price * SECANT_NEED.least_work)

    def _needs_secant(self, move: Move, contraction: float) -> bool:
        # That a step with A alone is slow says nothing of F'.
        is_slow = bool(move.blend) and not contraction < SECANT_NEED.easy_contraction
        self._is_hard |= is_slow or not move.delta > SECANT_NEED.easy_delta
        return self._is_hard and contraction > SECANT_NEED.final_contraction and not move.is_settled


@dataclass(frozen=True)
class BlendWeightLimits:
    """What moves the weight 1 - lambda of A."""

    #: A delta above this divides the weight of A by four.
    good_delta: float = 0.7
    #: A delta below this triples the weight of A.
    poor_delta: float = 0.4
    #: Set lambda = 1 if delta > good_delta and |F_new| / |F_old| is below this.
    good_contraction: float = 0.3
    #: Set lambda = 1 if delta > good_delta and the weight of A is below this.
    least_weight: float = 0.02
    #: The weight of A after a first short step.
    first_weight: float = 0.1


WEIGHT = BlendWeightLimits()


class BlendWeight:
    """The weight lambda of (1 - lambda) A + lambda F', moved by how well steps match their model.

    Unless the guess is warm, the first step has lambda = 0. After that, a short step triples 1 - lambda and a long
    one divides it by four.
    """

    def __init__(self, warm: bool) -> None:
        self.uses_derivative = warm
        self._frozen_weight = 0.0

    @property
    def blend(self) -> float:
        return 1.0 - self._frozen_weight if self.uses_derivative else 0.0

    def update(self, delta: float, contraction: float) -> None:
        if not self.uses_derivative:
            self.uses_derivative = True
        elif delta > WEIGHT.good_delta:
            is_settled = contraction < WEIGHT.good_contraction or self._frozen_weight < WEIGHT.least_weight
            self._frozen_weight = 0.0 if is_settled else self._frozen_weight / 4
        elif self._frozen_weight == 1 and contraction < 1:
            # F' had no part in this short step.
            self._frozen_weight = 0.0
        elif delta < WEIGHT.poor_delta:
            self._frozen_weight = min(1.0, max(3 * self._frozen_weight, WEIGHT.first_weight))

    def retreat(self) -> bool:
        """Fall back on A alone for a step; False if that is where things stand already."""
        retreated, self.uses_derivative = self.uses_derivative, False
        if retreated:
            self._frozen_weight = max(self._frozen_weight, 0.5)
        return retreated


@dataclass(frozen=True)
class FloorLimits:
    """When the floor rises and falls, and between which weights."""

    #: A delta below this raises the floor's weight tenfold.
    poor_delta: float = 0.05
    #: A delta above this lowers the floor's weight tenfold or more.
    good_delta: float = 0.5
    #: The weight to which it rises from nothing.
    first: float = 1e-2
    #: The weight at which it stops rising.
    highest: float = 10.0
    #: The weight from which it falls to nothing.
    negligible: float = 1e-14


FLOOR = FloorLimits()


class Floor:
    """The weight of a cut-off that rises when steps are cut short and is relaxed away when they are not.

    Where a coefficient nearly vanishes the direction is huge, and the line search would have to
    shorten it everywhere. This is Levenberg and Marquardt's remedy.
    """

    def __init__(self) -> None:
        self.weight = 0.0

    def update(self, delta: float) -> None:
        if delta < FLOOR.poor_delta:
            self.weight = min(max(10 * self.weight, FLOOR.first), FLOOR.highest)
        elif delta > FLOOR.good_delta:
            self.weight = self.weight / 10 / max(delta, 1) if self.weight > FLOOR.negligible else 0.0
