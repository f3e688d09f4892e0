"""How the columns of the table enter a model's formulas."""

import ast
from collections.abc import Container, Iterable
from dataclasses import dataclass

import patsy

from gamemetrics.core.data.formula import Design
from gamemetrics.core.data.source import EXOG
from gamemetrics.peer.data import FIRST_PERIOD

_STEPS = {
    *("round", "around", "rint", "floor", "ceil", "trunc", "sign", "heaviside", "digitize", "cut", "map", "replace"),
    *("isin", "isclose", "between", "eq", "ne", "lt", "le", "gt", "ge", "greater", "less", "equal"),
}
_STATISTICS = {
    *("mean", "median", "std", "var", "sum", "min", "max", "quantile", "percentile", "rank", "qcut", "transform"),
    *("nanmean", "nanmedian", "nanstd", "nanmin", "nanmax", "average", "zscore"),
}


@dataclass
class Usage:
    """What the formulas do with one column.

    Attributes
    ----------
    category : it is a category as it stands, as in ``C(x)``.
    step : it enters through something that jumps, as in ``I(x > 0)``.
    statistic : a statistic of the column would move with it, as in ``x - x.mean()``.
    spline : it may not leave its range.
    reference : as text, the level that has no dummy, if the design shows one.
    """

    category: bool = False
    step: bool = False
    statistic: bool = False
    spline: bool = False
    subject_mean: bool = False
    reference: str | None = None


def read_usage(designs: Iterable[Design], columns: Container[str]) -> tuple[dict[str, Usage], list[str]]:
    """Each column that the designs use, in their order; and the factors that use none."""
    usages: dict[str, Usage] = {}
    foreign = []
    for design in designs:
        if design.text == EXOG:
            usages.update({name: Usage() for name in design.names})
            continue
        terms = patsy.ModelDesc.from_formula(design.text).rhs_termlist
        for code in dict.fromkeys(factor.code for term in terms for factor in term.factors):
            tree = ast.parse(code, mode="eval").body
            names = _columns(tree, columns)
            foreign += [code] * (not names)
            for name in names:
                usages.setdefault(name, Usage()).step |= code in design.levels
            for node in ast.walk(tree):
                for name in set(names).intersection(_columns(node, columns)):
                    _record(usages[name], node)
            inner = tree.args[0] if isinstance(tree, ast.Call) and _called(tree) == "C" and tree.args else tree
            if code in design.levels and _name(inner) in usages:
                usage = usages[_name(inner)]
                omitted = [str(level) for level in design.levels[code] if f"{code}[T.{level}]" not in design.names]
                usage.category, usage.reference = True, omitted[0] if len(omitted) == 1 else usage.reference
    return usages, list(dict.fromkeys(foreign))


def _record(usage: Usage, node: ast.AST) -> None:
    called = _called(node)
    whole = isinstance(getattr(node, "op", None), ast.FloorDiv | ast.Mod) or (
        called == "astype" and "float" not in ast.unparse(node)
    )
    usage.step |= whole or isinstance(node, ast.Compare) or called in _STEPS
    usage.statistic |= called in _STATISTICS
    usage.spline |= called == "bs"
    usage.subject_mean |= called == "subject_mean"


def _called(node: ast.AST) -> str:
    return getattr(node.func, "attr", getattr(node.func, "id", "")) if isinstance(node, ast.Call) else ""


def _name(node: ast.AST) -> str:
    """The column that a node stands for, if any. ``first_period()`` counts as one."""
    if isinstance(node, ast.Call) and _called(node) == "Q" and node.args:
        return str(getattr(node.args[0], "value", ""))
    return FIRST_PERIOD if _called(node) == "first_period" else getattr(node, "id", "")


def _columns(tree: ast.AST, columns: Container[str]) -> list[str]:
    functions = [node.func for node in ast.walk(tree) if isinstance(node, ast.Call)]
    names = [_name(node) for node in ast.walk(tree) if node not in functions]
    return [name for name in dict.fromkeys(names) if name and name in columns]
