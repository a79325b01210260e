"""From a formula and a table to numeric columns."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain, count
from typing import Any, Self

import numpy as np
import pandas as pd
from pandas.api.types import is_bool_dtype, is_numeric_dtype
from scipy import sparse

from agcarry._arrays import model_matrix
from agcarry._arrays.formula.terms import (
    TIME,
    Product,
    column_of,
    formula_variables,
    is_offset,
    is_timed,
    parse,
    read_terms,
    sum_of_names,
    term_name,
    variables_of,
)
from agcarry._arrays.margins import shared_margins, warn_of_missing_margins
from agcarry._arrays.row_errors import RowErrors
from agcarry._arrays.terms import CLOCK
from agcarry._core.covariates import SparseColumns, as_array
from agcarry._errors import DataError, first_few, naming, spelled
from agcarry._stored import Record
from agcarry._tables.columns import require_column
from agcarry._tables.text import IF_MISSING, warn_of_like_spellings
from agcarry._typing import Bools, Floats, Ints

Columns = tuple[Any, ...]  # arrays, or SparseColumn


@dataclass(frozen=True)
class Design(Record):
    """How to make the covariate columns from a table, the same way for new data.

    Methods take the positions of the rows in use, or None for all. The other rows may hold
    anything, and so may their entries in the result.
    """

    plain: tuple[str, ...] = ()  # numeric columns, used as they are; they come first
    formula: str = ""  # for the rest
    inputs: tuple[str, ...] = ()  # the columns that the formula reads
    levels: dict[str, pd.Index] = field(default_factory=dict)  # of the categorical inputs
    made: dict[str, list[str]] = field(default_factory=dict)  # each term's columns, by name
    coded: dict[str, list[Any]] = field(default_factory=dict)  # each categorical factor's levels
    learnt: dict[str, Any] = field(default_factory=dict)  # by transforms, such as a spline's knots
    parsed: tuple[Product, ...] = ()  # the formula's terms as they are evaluated
    absorbed: tuple[Product, ...] = ()  # those that the baselines or the plain columns stand for
    fixed: "Design | None" = None  # makes the columns that add up to the offset
    edges: Floats | None = None  # the times after which the terms with tt() change
    typed: tuple[tuple[str, str], ...] = ()  # each factor as it is evaluated, and as it was typed

    def name_of(self, term: Product) -> str:
        """Name one of the ``parsed`` terms, or of the offsets, as the user did."""
        typed = dict((*self.typed, *(self.fixed.typed if self.fixed else ())))
        return term_name(tuple(typed.get(factor, factor) for factor in term))

    @property
    def summaries(self) -> list[str]:
        """The calls that learnt more from the rows than which levels occur."""
        return [call for call, known in self.learnt.items() if "levels" not in known]

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.plain, *chain(*self.made.values()))

    @property
    def covariates(self) -> tuple[str, ...]:
        """The table's columns from which ``columns`` are made."""
        return tuple(dict.fromkeys([*self.plain, *self.inputs]))

    @property
    def variables(self) -> tuple[str, ...]:
        """The covariates, and the columns of any offset."""
        return tuple(dict.fromkeys([*self.covariates, *(self.fixed.inputs if self.fixed else ())]))

    @property
    def offsets(self) -> tuple[str, ...]:
        return tuple(self.fixed.made) if self.fixed else ()

    @property
    def timed(self) -> tuple[Product, ...]:
        """The terms that change with the time in the study."""
        own = tuple(t for t in self.parsed if any(map(is_timed, t)) and t not in self.absorbed)
        return own + (self.fixed.timed if self.fixed else ())

    @property
    def terms(self) -> dict[str, list[int]]:
        """Map each term of the formula to its positions in ``names``."""
        terms, position = {name: [name] for name in self.plain} | self.made, count()
        return {term: [next(position) for _ in names] for term, names in terms.items()}

    @property
    def reference_levels(self) -> dict[str, str]:
        """Give the level that has no coefficient, for each term that is one categorical factor."""
        found, coded = {}, {self.name_of((f,)): levels for f, levels in self.coded.items()}
        for term, names in self.made.items():
            levels = coded.get(term) or self.levels.get(term, [])
            left = [str(level) for level in levels if f"{term}[T.{level}]" not in names]
            if len(left) == 1 and len(levels) == len(names) + 1:
                found[term] = left[0]
        return found

    def categories(self, name: str) -> list[Any]:
        """Return the levels of a variable that is text, a Categorical or in ``C(...)``, or none."""
        if name in self.levels:
            return self.levels[name].tolist()
        return self.coded_values(name) or (self.fixed.categories(name) if self.fixed else [])

    def coded_values(self, name: str) -> list[Any]:
        """Return a variable's values in the order that ``C()`` or ``relevel()`` gives them."""
        coded = re.compile(rf"((_r\.)?(C|relevel)\(\s*)+`?{re.escape(name)}`?\s*[,)]")
        for factor in filter(coded.match, self.coded):
            states = [s for call, s in self.learnt.items() if call in factor and "labels" in s]
            if not states:
                return self.coded[factor]
            pairs = list(zip(states[0]["labels"], states[0]["levels"], strict=True))
            return [value for level in self.coded[factor] for to, value in pairs if to == level]
        return []

    def after(self, names: Sequence[str]) -> Self:
        """Put some plain columns first. Any that the formula has as a term moves there."""
        moved = [term for term in self.parsed if len(term) == 1 and column_of(term[0]) in names]
        return replace(
            self,
            plain=tuple(dict.fromkeys([*names, *self.plain])),
            made={term: columns for term, columns in self.made.items() if term not in names},
            absorbed=tuple(dict.fromkeys([*self.absorbed, *moved])),
        )

    def columns(self, frame: pd.DataFrame, used: Ints | None, errors: RowErrors) -> Columns:
        for name in self.covariates:
            require_column(frame, name, "formula")
        made = tuple(_numbers(frame[name], used, errors) for name in self.plain)
        if not self.formula:
            return made
        terms = self.parsed or parse(self.formula)
        inputs = _inputs(frame, terms, self.inputs, self.levels, used, errors)
        if not self.parsed:
            _refuse_forgotten(terms, inputs)
        widest = max(map(len, self.made.values()), default=0) if self.coded else 0
        matrix = model_matrix.evaluate(self._spec, inputs, widest)
        return made + self._spread(matrix, frame, used, errors)

    def offset(self, frame: pd.DataFrame, used: Ints | None, errors: RowErrors) -> Floats | None:
        """Return the sum of the formula's offsets, or None if it has none."""
        if self.fixed is None:
            return None
        total: Floats = np.sum(self.fixed.columns(frame, used, errors), axis=0)
        return total

    def by_stratum(self, columns: Columns, stratum: Ints | None) -> Columns:
        """Give each stratum its own copy of the columns whose coefficients differ by stratum."""
        return columns

    @cached_property
    def _spec(self) -> Any:
        return model_matrix.model_spec(self.parsed or parse(self.formula), self.coded, self.learnt)

    def _spread(
        self, matrix: Any, frame: pd.DataFrame, used: Ints | None, errors: RowErrors
    ) -> Columns:
        """Give the matrix's columns a line for every row of the frame."""
        values, columns = model_matrix.values_of(matrix), []
        places = list(matrix.model_spec.term_indices.values())[1:]
        terms = zip(self.parsed or parse(self.formula), places, strict=True)
        kept = [where for term, where in terms if term not in self.absorbed]
        for names, where in zip(self.made.values(), kept, strict=True):
            own = values[:, where]
            if sparse.issparse(own) and _stays_sparse(own):
                columns += SparseColumns.placed(own, used, len(frame)).columns()
                continue
            spread = np.zeros((len(names), len(frame)))
            spread[:, slice(None) if used is None else used] = as_array(own).T
            for name, column in zip(names, spread, strict=True):
                _require_finite(column, name, used, errors, _UNDEFINED)
            columns += list(spread)
        return tuple(columns)


def _stays_sparse(term: Any) -> bool:
    """A term that is not finite is made dense, so that the error can name its column and rows."""
    n_rows, width = term.shape
    few = width >= model_matrix.MANY_LEVELS // 2 and term.nnz * 5 <= n_rows * width
    return bool(few and np.isfinite(term.data).all())


def learn_design(
    frame: pd.DataFrame,
    formula: str | None,
    used: Ints | None,
    errors: RowErrors,
    strata: Sequence[str] = (),
) -> tuple[Design, Columns]:
    """Read a formula against a table. Categories take their first level as the reference."""
    variables = formula_variables(formula, frame.columns)
    for name in variables:
        require_column(frame, name, "formula")
    if variables == sum_of_names(formula or "") and all(is_numeric(frame[n]) for n in variables):
        design = Design(tuple(variables))  # the common case needs no model matrix
        return design, design.columns(frame, used, errors)
    terms = read_terms(formula or "", frame.columns)
    offsets = [term for term in terms if is_offset(term)]
    design, columns = _learn(frame, [t for t in terms if t not in offsets], used, errors, strata)
    if offsets:
        fixed = _learn(frame, offsets, used, errors, ())[0]
        if wide := [term for term, names in fixed.made.items() if names != [term]]:
            raise DataError(f"{wide[0]} must be one number for each row, and not a category.")
        design = replace(design, fixed=fixed, learnt=design.learnt | fixed.learnt)
    return design, columns


def _learn(
    frame: pd.DataFrame,
    terms: list[Product],
    used: Ints | None,
    errors: RowErrors,
    strata: Sequence[str],
) -> tuple[Design, Columns]:
    if not terms:
        return Design(), ()
    variables = variables_of(terms, frame.columns)
    levels = {
        name: levels_of(frame[name] if used is None else frame[name].iloc[used])
        for name in variables
        if not is_numeric(frame[name])
    }
    inputs = _inputs(frame, terms, variables, levels, used, errors)
    if not len(inputs):
        raise DataError("There is no time at risk, so there is nothing to fit.")
    if single := [name for name, seen in levels.items() if len(seen) < 2]:
        raise DataError(f"{single[0]!r} has one value in the time at risk. Leave it out.")
    margins = shared_margins(terms, frame.columns, strata)
    terms = sorted([*terms, *(m for m in margins if set(m) not in map(set, terms))], key=len)
    evaluated, summaries = {}, {}
    for factor in dict.fromkeys(chain(*terms)):
        evaluated[factor], found = model_matrix.frozen(_rewritten(factor), inputs, factor)
        summaries.update(found)
    parsed = tuple(tuple(evaluated[factor] for factor in term) for term in terms)
    widest = model_matrix.most_levels(terms, evaluated, inputs)
    matrix = model_matrix.evaluate(model_matrix.model_spec(parsed, {}, {}), inputs, widest)

    spec, made, absorbed = matrix.model_spec, {}, []
    names = list(spec.column_names)
    for typed, text in sorted(evaluated.items(), key=lambda pair: -len(pair[1])):
        names = [name.replace(text, typed) for name in names]
    places = list(spec.term_indices.items())[1:]
    for term, as_evaluated, (own, where) in zip(terms, parsed, places, strict=True):
        if set(term) in map(set, margins):
            absorbed.append(as_evaluated)
        else:
            made[str(own) if term in parsed else term_name(term)] = [names[k] for k in where]
    state = learnt_by(spec)
    design = Design(
        formula=" + ".join(made),
        inputs=tuple(variables),
        levels=levels,
        made=made,
        coded=state["coded"],
        learnt={name: known for name, known in state["learnt"].items() if known} | summaries,
        parsed=parsed,
        absorbed=tuple(absorbed),
        typed=tuple((text, typed) for typed, text in evaluated.items() if text != typed),
    )
    columns = design._spread(matrix, frame, used, errors)
    flags = [name for name in variables if is_bool_dtype(frame[name])]
    categories = [*design.coded, *(f"`{name}`" for name in levels)]
    warn_of_missing_margins(parsed, inputs, flags, categories, design.name_of)
    if not all(map(column_of, evaluated)):
        model_matrix.refuse_other_rows(design._spec, inputs, matrix, names)
    return design, columns


def _rewritten(factor: str) -> str:
    from agcarry._arrays.formula.table import with_r_meaning  # it loads formulaic

    return with_r_meaning(factor)


def _refuse_forgotten(terms: Sequence[Product], inputs: pd.DataFrame) -> None:
    """A stored fit without ``parsed`` did not keep the summaries that its formula took."""
    for factor in chain(*terms):
        if len(inputs) and (found := model_matrix.frozen(factor, inputs)[1]):
            raise ValueError(
                f"This stored fit did not keep the value of {first_few(found)}, so it cannot "
                "evaluate its formula on other data. Fit the model again."
            )


def telling_rows(table: pd.DataFrame, formula: str | None) -> Bools:
    """Flag a few rows from which a formula learns every category that all of them would show."""
    chosen = np.arange(len(table)) < 3
    variables = formula_variables(formula, table.columns)
    for name in variables if len(table) else ():
        if is_numeric(table[name]):
            values = table[name].to_numpy(dtype=float, na_value=np.nan)
            chosen[[values.argmin(), values.argmax()]] = True
        else:
            chosen |= ~table[name].duplicated().to_numpy()
    if len(table) and variables != sum_of_names(formula or ""):
        terms = read_terms(formula or "", table.columns)
        levels = {n: pd.Index(table[n].unique()) for n in variables if not is_numeric(table[n])}
        inputs = _inputs(table, terms, variables, levels, None, RowErrors(table.index.take))
        sources = (model_matrix.level_sources(_rewritten(f)) for f in set(chain(*terms)))
        for factor in chain(*sources):
            if (codes := model_matrix.category_codes(factor, inputs)) is not None:
                chosen[np.unique(codes, return_index=True)[1]] = True
    return chosen


def is_numeric(column: pd.Series) -> bool:
    return bool(is_numeric_dtype(column) or is_bool_dtype(column))


def levels_of(column: pd.Series) -> pd.Index:
    """Return the values that occur: in a Categorical's own order, or else sorted."""
    if column.dtype.kind in "mM":
        raise DataError(
            f"{column.name!r} holds dates or durations. Turn it into a number, such as years."
        )
    levels = pd.Categorical(column).remove_unused_categories().categories
    numeric = pd.to_numeric(levels.astype(object), errors="coerce").notna()
    if column.dtype != "category" and numeric.sum() > max(20, 0.9 * len(levels)):
        words = f" (it also holds {first_few(map(repr, levels[~numeric]))})" * (not numeric.all())
        raise DataError(
            f"{column.name!r} is text that is mostly numbers{words}, and would make "
            f"{len(levels):,} categories. Convert it to numbers, or to a pandas Categorical."
            + ("" if numeric.all() else " " + IF_MISSING)
        )
    if column.dtype != "category":
        warn_of_like_spellings(levels, column.name, "categories")
    return levels


def _numbers(column: pd.Series, used: Ints | None, errors: RowErrors) -> np.ndarray:
    if not is_numeric(column):
        raise DataError(f"{column.name!r} must hold numbers, as it did in fitting.")
    plain = isinstance(column.dtype, np.dtype) and (
        column.dtype == float or column.dtype.kind != "f"
    )
    values = column.to_numpy() if plain else column.to_numpy(dtype=float, na_value=np.nan)
    _require_finite(values, str(column.name), used, errors, _FILL)
    return values


def require_values(column: pd.Series, used: Ints | None, errors: RowErrors) -> None:
    errors.refuse(column.isna().to_numpy(), used, f"{column.name!r} is missing", _FILL)


def _require_finite(
    values: np.ndarray, name: str, used: Ints | None, errors: RowErrors, remedy: str
) -> None:
    if values.dtype.kind == "f" and not (finite := np.isfinite(values)).all():
        errors.refuse(~finite, used, f"{name!r} is missing or infinite", remedy)


_FILL = naming(
    "Fill those values, leave the covariate out, or remove those subjects, as {on_missing='drop'} "
    "does in fitting."
)
_UNDEFINED = "The term is not defined for their values: change it, or remove those subjects."


def _inputs(
    frame: pd.DataFrame,
    terms: Sequence[Product],
    names: Sequence[str],
    levels: dict[str, pd.Index],
    used: Ints | None,
    errors: RowErrors,
) -> pd.DataFrame:
    inputs: dict[str, Any] = {}
    rows = slice(None) if used is None else used
    for name in names:
        column = frame[name]
        if name not in levels:
            inputs[name] = _numbers(column, used, errors)[rows]
            continue
        require_values(column, used, errors)
        codes = levels[name].get_indexer(column)
        known = f"Use one of {first_few(map(repr, levels[name]), 10)}."
        errors.refuse(codes < 0, used, f"{name!r} has a value not seen in fitting", known)
        inputs[name] = pd.Categorical.from_codes(codes[rows], levels[name])
    if any(map(is_timed, chain(*terms))):
        if CLOCK not in frame:
            raise ValueError(
                "tt() cannot be used here. An effect that changes with the time in the study is "
                "fitted by " + spelled("AndersenGillFitter.", "the command agcarry fit.")
            )
        inputs[TIME] = frame[CLOCK].to_numpy()[rows]
    index = pd.RangeIndex(len(frame) if used is None else len(used))
    return model_matrix.widened(pd.DataFrame(inputs, index), terms)


def learnt_by(spec: Any) -> dict[str, Any]:
    """Take from formulaic's ModelSpec, as plain data, all that it learnt."""
    terms, states = list(spec.term_indices.items())[1:], spec.encoder_state.items()
    return {
        "made": {str(term): [spec.column_names[k] for k in where] for term, where in terms},
        "coded": {
            k: pd.Index(v["categories"]).tolist() for k, (_, v) in states if "categories" in v
        },
        "learnt": spec.transform_state,
    }
