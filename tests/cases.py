"""The models that the contract tests run on. Each family lists its own in tests/<family>/cases.py."""

import importlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np


@dataclass
class Case:
    """A small, well identified model whose estimates converge.

    ``make_data()`` has the columns ``subject``, ``period``, ``treatment`` ("a" or "b") and ``group``
    (at least 8 groups, nested in treatments). ``build(data, rhs="C(treatment)", **keywords)`` lets
    ``parameter``, whose estimate lies inside its bounds, follow ``rhs``; further keywords go to
    ``from_formula``. ``value`` is a feasible value of that parameter.
    """

    name: str
    make_data: Callable
    build: Callable
    outcome: str
    parameter: str
    value: float

    @cached_property
    def data(self):
        data = self.make_data()
        subjects = data["subject"].unique()
        ages = dict(zip(subjects, np.random.default_rng(0).normal(size=len(subjects)).round(2), strict=True))
        return data.assign(age=data["subject"].map(ages))

    @cached_property
    def model(self):
        return self.build(self.data)

    @cached_property
    def results(self):
        return self.model.fit(n_starts=1)


CASES = [
    case
    for path in sorted(Path(__file__).parent.glob("*/cases.py"))
    for case in importlib.import_module(f"tests.{path.parent.name}.cases").CASES
]
