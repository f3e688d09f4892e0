"""Missing values in formulas: a row with a missing input is missing, unless the formula fills it on purpose.

A comparison turns NaN into False, so each term is rewritten to blank its result wherever an input is missing.
"""

import ast
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from gamemetrics.core.typing import Array

# Asking whether a value is missing is dealing with it on purpose.
_TESTS = {"isna", "isnull", "notna", "notnull", "isnan", "isfinite"}
# These fill values, or draw on other rows, so that only their result says which rows are missing.
_OPAQUE = {
    *("fillna", "ffill", "bfill", "interpolate", "combine_first", "nan_to_num", "fmax", "fmin", "replace", "Q"),
    *("shift", "roll", "diff", "transform", "cumcount", "ngroup", "cumsum", "cummax", "cummin"),
    *("mean", "median", "std", "var", "sum", "min", "max", "quantile", "percentile", "unique", "len"),
    *("nanmean", "nanmedian", "nanstd", "nansum", "nanmin", "nanmax"),
}
_TRANSFORMS = ("center", "standardize", "scale", "bs", "cr", "cc", "te")
_TRANSPARENT = {"I", "C", "abs", "round"}


@dataclass
class Category:
    """What ``C(...)`` returns: unlike patsy's own, it can be coded without a Python loop."""

    data: Any
    contrast: Any = None
    levels: Any = None


def _name(call: ast.Call) -> str:
    return getattr(call.func, "attr", getattr(call.func, "id", ""))


class _Rewriter:
    def __init__(self, tree: ast.expr, own: set[str]) -> None:
        self.own = own | set(_TRANSFORMS)
        tests = [node for node in ast.walk(tree) if isinstance(node, ast.Call) and _name(node) in _TESTS]
        self.tested = {ast.unparse(node) for test in tests for node in (*test.args, getattr(test.func, "value", test))}

    def guarded(self, node: ast.expr) -> ast.expr:
        inputs = self.inputs(node)
        if not inputs or inputs == [node]:
            return node
        return ast.Call(ast.Name("_blanked"), [node, *inputs], [])

    def inputs(self, node: ast.AST) -> list[ast.expr]:
        """The expressions whose missing values make ``node`` missing. Calls below it are guarded on the way."""
        if ast.unparse(node) in self.tested or isinstance(node, ast.Lambda | ast.ListComp | ast.GeneratorExp):
            return []
        if isinstance(node, ast.Name | ast.Subscript):
            return [node]
        if not isinstance(node, ast.Call):
            return [found for child in ast.iter_child_nodes(node) for found in self.inputs(child)]
        name, bare = _name(node), isinstance(node.func, ast.Name)
        if name in _OPAQUE:
            return [node]
        if bare and name in self.own:
            node.args = [self.guarded(argument) for argument in node.args]
            return [node]
        below = [found for child in (*node.args, *([] if bare else [node.func])) for found in self.inputs(child)]
        if bare and name not in _TRANSPARENT:
            node.args, node.keywords = [ast.Call(node.func, node.args, node.keywords), *below], []
            node.func = ast.Name("_blanked_unless_filled")
            return [node]
        return below


def guarded(code: str, helpers: set[str]) -> str:
    """A term's code, made to keep missing values. ``helpers`` are the functions that handle them by themselves."""
    if code.isidentifier():
        return code
    try:
        tree = ast.parse(code, mode="eval").body
    except SyntaxError:
        return code
    return ast.unparse(_Rewriter(tree, helpers).guarded(tree))


def _is_column(value: Any, n_rows: int) -> bool:
    return isinstance(value, pd.Series | pd.DataFrame | pd.Categorical | np.ndarray) and value.shape[:1] == (n_rows,)


def _blanked(value: Any, *inputs: Any) -> Any:
    if isinstance(value, Category):
        return replace(value, data=_blanked(value.data, *inputs))
    if not np.ndim(value):
        return value
    n = len(value)
    masks = [np.asarray(pd.isna(each)).reshape(n, -1).any(axis=1) for each in inputs if _is_column(each, n)]
    if not np.any(masks):
        return value
    absent = np.any(masks, axis=0)
    if np.ndim(value) > 1:
        return np.where(absent[:, None], np.nan, np.asarray(value, dtype=float))
    series = pd.Series(value)
    return (series.astype(object) if series.dtype == bool else series).mask(absent)


def _blanked_unless_filled(value: Any, *inputs: Any) -> Any:
    """For a user's own function. Arithmetic keeps NaN, so a float in its place was put there on purpose."""
    return value if getattr(getattr(value, "dtype", None), "kind", "f") == "f" else _blanked(value, *inputs)


def _on_known_rows(name: str) -> Callable[..., Any]:
    """One of patsy's transforms, which learns from the complete rows and leaves the others missing."""

    def complete(arguments: tuple[Any, ...]) -> tuple[Array, list[Any]]:
        n = len(arguments[0])
        arrays = [np.asarray(each, dtype=float) if _is_column(each, n) else None for each in arguments]
        known = np.all([np.isfinite(each).reshape(n, -1).all(axis=1) for each in arrays if each is not None], axis=0)
        return known, [given if each is None else each[known] for given, each in zip(arguments, arrays, strict=True)]

    class Transform(getattr(patsy.builtins, name).__patsy_stateful_transform__):  # type: ignore[misc]
        def memorize_chunk(self, *arguments: Any, **keywords: Any) -> None:
            super().memorize_chunk(*complete(arguments)[1], **keywords)

        def transform(self, *arguments: Any, **keywords: Any) -> Array:
            known, kept = complete(arguments)
            result = np.asarray(super().transform(*kept, **keywords))
            filled = np.full((len(known), *result.shape[1:]), np.nan)
            filled[known] = result
            return filled

    return patsy.stateful_transform(Transform)


FUNCTIONS = {
    "_blanked": _blanked,
    "_blanked_unless_filled": _blanked_unless_filled,
    **{name: _on_known_rows(name) for name in _TRANSFORMS},
}
