"""From terms to the columns of a design, and the columns that are redundant."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import product
from math import prod
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import qr_delete, solve_triangular

from cqivformula.arrays import Floats, Values
from cqivformula.data.cleaning import check_finite
from cqivformula.errors import CQIVError
from cqivformula.formula.evaluation_frame import Rows
from cqivformula.formula.expressions import Expression, Term, term_name
from cqivformula.formula.factors import Factor
from cqivformula.formula.formulaic_parts import codings
from cqivformula.formula.max_sizes import MAX_CROSSED, check_width
from cqivformula.solvers.scaling import triangle

Factors = Mapping[Expression, Factor]

_COPIES = 4  # of a design, which a fit holds at once at the least
_ROWS_AT_ONCE = 16384

# A column of unit length is kept, with no closer look, if earlier ones leave this much.
_CLEARLY_INDEPENDENT = 1e-3
# Among columns of unit length, a smaller weight in a combination is taken to be zero.
_NEGLIGIBLE_WEIGHT = 1e-6
# The relative error that is allowed a column, by the type in which it was stored.
_FLOAT32_ERROR = 1e-7
_FLOAT64_ERROR = 1e-12
_VALUES_TO_INSPECT = 500  # roughly, in telling which type that was
_FLOAT32_EXACT_UP_TO = 2**24  # it holds every whole number up to this one
_LAST_FOUR_BITS = 0xF


class Piece(NamedTuple):
    """One column of one factor."""

    name: str
    factor: Factor
    pick: int | Floats  # a numeric factor's column, or a value for each level

    def of(self, values: Values) -> Floats:
        """Return this column, given the factor's values."""
        if isinstance(self.pick, int):
            return values[:, self.pick]
        return self.pick[values]


@dataclass(frozen=True, eq=False)
class DesignColumn:
    """A column of a design: the product of its pieces, which the intercept lacks."""

    term: Term
    pieces: tuple[Piece, ...]
    levels: int = 0  # if it holds codes of levels, how many there are

    @property
    def name(self) -> str:
        """The name that formulaic gives it."""
        return ":".join(piece.name for piece in self.pieces) or "Intercept"

    @property
    def text(self) -> str:
        """Its name, with each factor as a formula writes it."""
        return ":".join(
            piece.factor.expression.text
            + piece.name.removeprefix(piece.factor.expression.name)
            for piece in self.pieces
        )

    @property
    def is_dummy(self) -> bool:
        """Whether it comes from a category."""
        return any(piece.factor.levels for piece in self.pieces)

    @property
    def is_named_base(self) -> bool:
        """Whether it is the dummy of a level that the user named as the base."""
        if self.levels:
            return False
        for piece in self.pieces:
            levels = piece.factor.levels
            if levels is None or not levels.is_base_named:
                continue
            if piece.name.endswith(f")[{levels.base}]"):
                return True
        return False

    @property
    def uses_control(self) -> bool:
        """Whether it depends on the control term."""
        return any(piece.factor.expression.uses_control for piece in self.pieces)


def factors_of(columns: Sequence[DesignColumn]) -> list[Factor]:
    """Return the factors that some columns are made of, each once."""
    factors = [piece.factor for column in columns for piece in column.pieces]
    by_identity = {id(factor): factor for factor in factors}
    return list(by_identity.values())


def check_size(terms: Sequence[Term], factors: Factors) -> None:
    """Refuse terms that must give too many columns, even with base levels dropped.

    An expression that is not yet among the `factors` counts at its declared width.
    """
    total = 0
    for term in terms:
        full_width = 1
        reduced_width = 1  # with every base level dropped
        categories = 0
        for expression in term:
            width, spans_intercept = _size(expression, factors)
            if spans_intercept:
                categories += 1
                full_width *= max(width, 2)
                reduced_width *= max(width - 1, 1)
            else:
                full_width *= max(width, 1)
                reduced_width *= max(width, 1)
        check_width(full_width, term_name(term))
        if categories > MAX_CROSSED:
            raise CQIVError(
                f"{term_name(term)} crosses more than the limit of {MAX_CROSSED} "
                "categorical variables. Combine some of them into one column."
            )
        total += reduced_width
    check_width(total, "The formula")


def _size(expression: Expression, factors: Factors) -> tuple[int, bool]:
    if expression in factors:
        return factors[expression].size
    return expression.width, False


def lay_out(
    terms: Sequence[Term], factors: Factors, absorbed: Term | None = None
) -> list[DesignColumn]:
    """Return the columns of some terms, in formulaic's order and with its names.

    The codes of an `absorbed` category, with 0 for its base, replace the intercept.
    """
    check_size([term for term in terms if term != absorbed], factors)

    @cache
    def pieces(expression: Expression, reduced: bool) -> list[Piece]:
        factor = factors[expression]
        if factor.levels is None:
            found = [Piece(name, factor, j) for j, name in enumerate(factor.names)]
            return found[1:] if reduced else found
        coding = factor.levels.coding(expression.name, reduced=reduced)
        return [Piece(name, factor, column) for name, column in coding]

    columns: list[DesignColumn] = []
    for term, scope in _scopes(terms, factors):
        if term == absorbed:
            columns[0] = _codes(term, factors[term[0]])
            continue
        # Reversed, so that the first factor varies fastest from column to column.
        choices = [pieces(*coded) for coded in reversed(scope)]
        check_width(len(columns) + prod(map(len, choices)), "The formula")
        columns += [DesignColumn(term, chosen[::-1]) for chosen in product(*choices)]
    _refuse_repeated_names(columns)
    return columns


def _refuse_repeated_names(columns: Sequence[DesignColumn]) -> None:
    for name, number in Counter(column.name for column in columns).items():
        if number > 1:
            raise CQIVError(
                f"Two terms would both be named {name!r}. Rename the column, or the "
                "level, that has this name."
            )


def _codes(term: Term, factor: Factor) -> DesignColumn:
    """Return the column of codes: 0 for the base level, then 1, 2, ... in order."""
    assert factor.levels is not None and factor.levels.reference is not None
    codes = np.arange(len(factor.levels.labels), dtype=float)
    base = factor.levels.reference
    codes[: base + 1] = np.roll(codes[: base + 1], -1)
    piece = Piece(factor.expression.name, factor, pick=codes)
    return DesignColumn(term, (piece,), levels=codes.size)


def _scopes(
    terms: Sequence[Term], factors: Factors
) -> list[tuple[Term, list[tuple[Expression, bool]]]]:
    """Ask formulaic which factors lose their base level in which term."""
    expressions = list(dict.fromkeys(e for term in terms for e in term))
    if not any(factors[e].spans_intercept for e in expressions):
        return [(term, [(e, False) for e in term]) for term in terms]
    places = {e: j for j, e in enumerate(expressions)}
    blocks = codings(
        [[places[e] for e in term] for term in terms],
        [factors[e].spans_intercept for e in expressions],
    )
    return [
        (terms[k], [(expressions[j], reduced) for j, reduced in block])
        for k, block in blocks
    ]


def build(
    columns: Sequence[DesignColumn], rows: Rows, control: Floats | None = None
) -> Floats:
    """Return the matrix of some columns, in Fortran order."""
    # A fit needs several copies. Memory that is never touched costs nothing to ask for.
    np.empty((_COPIES, rows.size, len(columns)))
    matrix = np.empty((rows.size, len(columns)), order="F")
    values: dict[Expression, Values] = {}

    def values_of(factor: Factor) -> Values:
        expression = factor.expression
        if expression not in values:
            known = rows.values.get(expression)
            if known is None:
                known = factor.checked(rows, control)
            values[expression] = known
        return values[expression]

    for j, column in enumerate(columns):
        found: Any = 1.0  # the intercept has no pieces
        for piece in column.pieces:
            own = piece.of(values_of(piece.factor))
            if piece is column.pieces[0]:
                found = own
            else:
                with np.errstate(all="ignore"):
                    found = found * own
        matrix[:, j] = found
        if len(column.pieces) > 1:
            check_finite(matrix[:, j], column.name)
    return matrix


@dataclass(frozen=True)
class Rebuild:
    """Builds some columns again, with a draw's control terms if they use any."""

    columns: Sequence[DesignColumn]
    rows: Rows

    @classmethod
    def of(cls, columns: Sequence[DesignColumn], rows: Rows) -> "Rebuild":
        """Keep only the data that these columns need, as it may travel far."""
        expressions = [e for column in columns for e in column.term]
        return cls(columns, rows.needed_by(expressions))

    def __call__(self, control: Floats | None = None) -> Floats:
        """Return the columns."""
        if control is not None:
            control = filled(control)
        return build(self.columns, self.rows, control)


def filled(control: Floats) -> Floats:
    """Give the rows that have no control term, and so no weight, a harmless one."""
    absent = np.isnan(control[0])
    if not absent.any():
        return control
    if absent.all():
        return np.where(absent, 0.0, control)
    first_present = absent.argmin()
    return np.where(absent, control[:, [first_present]], control)


class Rank(NamedTuple):
    """The columns that stay, and why the others go."""

    kept: list[int]
    relations: dict[int, Floats]  # a redundant column, as a combination of all columns
    r: Floats  # the R of the kept columns' QR decomposition, at unit length


def rank(x: Floats, within: Floats | None = None) -> Rank:
    """Keep each column that is not a combination of earlier ones.

    That is judged at the precision in which the columns were stored: a float32 sum
    of two columns is redundant, but the cube of a year is not. `within` is what
    is left of the columns once a category is taken out.
    """
    p = x.shape[1]
    lengths = np.sqrt(np.einsum("ij,ij->j", x, x))
    lengths[lengths == 0] = 1
    noise = np.array([_precision(column) for column in x.T])
    left = x if within is None else within

    def unit_length_blocks() -> Iterator[Floats]:
        for start in range(0, len(x), _ROWS_AT_ONCE):
            yield left[start : start + _ROWS_AT_ONCE] / lengths

    r = triangle(unit_length_blocks, p)
    kept = list(range(p))
    relations = {}
    j = 0
    while j < len(kept):
        weights = _combination(r, j, kept, noise)
        if weights is None:
            j += 1
            continue
        earlier = kept[:j]
        column = kept.pop(j)
        relations[column] = np.zeros(p)
        relations[column][earlier] = weights * lengths[column] / lengths[earlier]
        if kept:
            _, r = qr_delete(np.eye(p), r, j, which="col")
    return Rank(kept, relations, r)


def _combination(r: Floats, j: int, kept: list[int], noise: Floats) -> Floats | None:
    """Return the weights w with which earlier kept columns give the j-th, if they do.

    Its least squares residual on them has length |R[j, j]|. They give it if rounding
    can explain that: |R[j, j]| <= its own noise + |w|'(their noise).
    """
    residual = abs(r[j, j])
    if residual < _CLEARLY_INDEPENDENT:
        weights = solve_triangular(r[:j, :j], r[:j, j]) if j else np.empty(0)
        rounding = noise[kept[j]] + np.abs(weights) @ noise[kept[:j]]
        if residual <= rounding:
            weights[np.abs(weights) < _NEGLIGIBLE_WEIGHT] = 0
            return weights
    return None


def _precision(column: Floats) -> float:
    """Return the relative error of a column, which is larger if it was float32."""
    step = max(column.size // _VALUES_TO_INSPECT, 1)
    values = column[::step]
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
    # Whole numbers and halves are float32 numbers too, but were never rounded.
    uses_last_bits = (single.view(np.uint32) & _LAST_FOUR_BITS) != 0
    is_fraction = values != np.rint(values)
    is_large = np.abs(values) > _FLOAT32_EXACT_UP_TO
    rounded = uses_last_bits & (is_fraction | is_large)
    if rounded.any() and (single == values).all():
        return _FLOAT32_ERROR
    return _FLOAT64_ERROR
