from functools import partial

from tests.bargaining.two_treatments import build, experiment
from tests.cases import Case

CASES = [
    Case("bargaining", lambda: experiment().choices, build, "type", "delta", 0.4),
    Case(
        "bargaining-random", lambda: experiment(True).choices, partial(build, random="strength"), "type", "delta", 0.4
    ),
]
