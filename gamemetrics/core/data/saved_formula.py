"""Formulas that come from a file, and may therefore be anybody's code.

Loading evaluates none. Predicting new rows evaluates those that keep to columns, arithmetic and the functions here.
"""

import ast
from collections.abc import Container
from typing import Any

import numpy as np
import pandas as pd
import patsy

_FUNCTIONS = {*patsy.builtins.__all__, "abs", "round", "min", "max", "len", "range", "int", "float", "str", "bool"}
_NUMPY = {
    *(name for name, item in vars(np).items() if isinstance(item, np.ufunc)),
    *("pi", "e", "inf", "nan", "float64", "int64", "array", "asarray", "arange", "linspace", "column_stack"),
    *("where", "select", "clip", "round", "around", "digitize", "isin", "isclose", "interp", "nan_to_num", "sinc"),
    *("mean", "median", "std", "var", "sum", "min", "max", "quantile", "percentile", "cumsum", "ones_like"),
    *("nanmean", "nanmedian", "nanstd", "nanmin", "nanmax", "zeros_like", "vander"),
}
_PANDAS = {"cut", "qcut", "isna", "notna", "isnull", "notnull", "to_numeric", "to_datetime", "Categorical"}
_MODULES = {"np": _NUMPY, "numpy": _NUMPY, "pd": _PANDAS, "pandas": _PANDAS}
_METHODS = {
    *("astype", "fillna", "isna", "notna", "isnull", "notnull", "isin", "between", "clip", "round", "abs", "pow"),
    *("eq", "ne", "lt", "le", "gt", "ge", "mean", "median", "std", "var", "sum", "min", "max", "quantile", "rank"),
    *("shift", "diff", "cumsum", "cumcount", "groupby", "ffill", "bfill", "where", "mask", "replace", "values"),
    *("str", "lower", "upper", "strip", "startswith", "endswith", "contains", "len", "cat", "codes"),
    *("dt", "year", "month", "day", "hour", "dayofweek", "map"),
}
_SYNTAX = (
    *(ast.Constant, ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare, ast.List, ast.Tuple, ast.Set, ast.Dict),
    *(ast.Subscript, ast.Slice, ast.keyword, ast.operator, ast.unaryop, ast.boolop, ast.cmpop, ast.Load),
)


class SavedEnvironment(patsy.EvalEnvironment):
    """The namespace of a model that was loaded. While ``loading``, no formula may be evaluated at all."""

    def __init__(self) -> None:
        super().__init__([{"np": np, "numpy": np, "pd": pd, "pandas": pd}])
        self.loading = True

    def check(self, code: str, columns: Container[Any], helpers: Container[str]) -> None:
        """Raise unless this term is safe to evaluate on a table with these columns."""
        if self.loading:
            raise ValueError(f"The file is damaged or was edited: it lacks the values of the term {code!r}. Fit again.")
        if (found := _foreign(ast.parse(code, mode="eval").body, columns, helpers)) is not None:
            raise ValueError(
                f"The term {code!r} uses {ast.unparse(found)!r}, which is no column of these data, and a loaded "
                "formula may call only the usual functions of patsy, NumPy, pandas and gamemetrics. Add the column, "
                "or build the model with from_formula and call its predict with these parameters."
            )


def _foreign(node: ast.AST, columns: Container[Any], helpers: Container[str]) -> ast.AST | None:
    """The first part of an expression that is not allowed."""
    below = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.Name):
        return None if node.id in columns or node.id in helpers or node.id in _FUNCTIONS - {"Q"} else node
    if isinstance(node, ast.Attribute):
        if isinstance(node.value, ast.Name) and node.value.id in _MODULES:
            return None if node.attr in _MODULES[node.value.id] else node
        if node.attr not in _METHODS:
            return node
    elif isinstance(node, ast.Call):
        if isinstance(node.func, ast.Name) and node.func.id == "Q":
            # It looks up any name, so it may name only a column.
            named = len(below) == 2 and isinstance(below[1], ast.Constant) and below[1].value in columns
            return None if named else node
    elif not isinstance(node, _SYNTAX):
        return node
    return next(filter(None, (_foreign(child, columns, helpers) for child in below)), None)
