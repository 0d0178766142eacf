"""Which factor of a product is the linear one, paired with the test function."""

from typing import NamedTuple

from ufl import classes as c

from firedrake_kacanov.linearization.graph import Kind, Node, Slot


class Fit(NamedTuple):
    """How well a linear factor pairs with a test component. Greater is better."""

    #: False inside a square such as |grad u|^2, which is a coefficient's argument.
    odd: bool
    same_field: bool
    #: The highest derivative is the one to keep, as in (u . grad) u.
    order: int
    same_component: bool
    same_directions: bool


class FactorChoice:
    """The choice of linear factors in the flux that multiplies one test component.

    ``never_lagged`` lists fields whose products keep their true derivative.
    """

    def __init__(self, test: Slot, on_facet: bool, never_lagged: frozenset[int]) -> None:
        self.test = test
        self._on_facet = on_facet
        self._never_lagged = never_lagged
        self._fits: dict[Node, Fit | None] = {}
        self._shapes: dict[Node, tuple[bool, bool]] = {}

    def fit(self, node: Node) -> Fit | None:
        """The fit of the best linear factor in ``node``, or None if it has none."""
        if node not in self._fits:
            self._fits[node] = self._find_fit(node) if node.slots else None
        return self._fits[node]

    def transfer(self, product: Node) -> int:
        """The position of the operand that holds the linear factor."""
        first, second = self._preferences(product)
        return 0 if first > second else 1

    def _find_fit(self, node: Node) -> Fit | None:
        if node.kind is Kind.UNKNOWN:
            assert node.slot is not None
            field, component, directions = node.slot
            test = self.test
            return Fit(True, field == test.field, len(directions), component == test.component,
                       directions == test.directions)
        if node.kind in (Kind.SUM, Kind.BRANCH, Kind.AVERAGE):
            return max(filter(None, [self.fit(operand) for operand in node.branches]), default=None)
        if node.kind is Kind.FUNCTION or self._keeps_derivative(node):
            return None
        if node.kind is Kind.PRODUCT:
            return self._product_fit(node)
        if node.kind is Kind.SIGN:
            fit = self.fit(node.operands[0].operands[0])
            return fit and fit._replace(odd=False)
        fit = self.fit(node.operands[0])
        if fit and node.kind is Kind.POWER and float(node.operands[1].expression) % 2 == 0:  # type: ignore[arg-type]
            return fit._replace(odd=False)
        return fit

    def _keeps_derivative(self, node: Node) -> bool:
        if node.kind is Kind.PRODUCT and not all(operand.slots for operand in node.operands):
            return False
        if node.kind is Kind.QUOTIENT and not node.operands[1].slots:
            return False
        return node.finite_strain or any(slot.field in self._never_lagged for slot in node.slots)

    def _product_fit(self, product: Node) -> Fit | None:
        first, second = (self.fit(operand) for operand in product.operands)
        if not first or not second:
            return first or second
        fields = [{slot.field for slot in operand.slots} for operand in product.operands]
        if not (fields[0] & fields[1] or first.same_field) and len(set(self._preferences(product))) == 1:
            # Two other fields, as in mass action. Only UFL's order of operands could choose between them.
            return None
        best = (first, second)[self.transfer(product)]
        # Two like factors make a square, unless a tensor of squares multiplies a third.
        alike = first[:3] == second[:3] if product.indexed else first == second
        tensor_law = product.indexed and product.operands[0].affine != product.operands[1].affine
        return best._replace(odd=False) if alike and not tensor_law and fields[0] & fields[1] else best

    def _preferences(self, product: Node) -> list[tuple]:
        return [self._preference(operand, product.indexed) for operand in product.operands]

    def _preference(self, node: Node, indexed: bool) -> tuple:
        fit = self.fit(node)
        if fit is None:
            return ()
        has_offset, is_difference = self._shape(node)
        is_unscaled = node.kind is Kind.SUM and any(operand.kind is Kind.UNKNOWN for operand in node.operands)
        # On a facet the factor is a jump or u - g, and not 1 - b u. In a cell, (1 + u) u has the coefficient 1 + u.
        return (*fit[:3], indexed and node.affine, *fit[3:], node.affine, -len(node.slots),
                self._on_facet and is_difference, not has_offset, self._on_facet and is_unscaled)

    def _shape(self, node: Node) -> tuple[bool, bool]:
        """Whether ``node`` adds data to the unknown, and whether it subtracts or jumps."""
        if node not in self._shapes:
            if node.kind is Kind.DATA:
                value = node.expression
                normal = isinstance(value, c.Indexed) and isinstance(value.ufl_operands[0], c.FacetNormal)
                self._shapes[node] = False, normal or (isinstance(value, c.RealValue) and float(value) < 0)
            else:
                shapes = [self._shape(operand) for operand in node.operands]
                offset = node.kind is Kind.SUM and len([a for a in node.operands if a.slots or a.is_zero]) == 1
                self._shapes[node] = offset or any(s[0] for s in shapes), any(s[1] for s in shapes)
        return self._shapes[node]
