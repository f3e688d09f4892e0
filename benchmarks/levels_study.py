"""Coverage of the cognitive hierarchy's 95% intervals, and how often a fit warns, on simulated data.

Run ``python -m benchmarks.levels_study [choice|subject] [replications]``. 200 subjects play each of two games four
times, with lambda = 2 and tau = 1.5.
"""

import sys
import warnings
from collections import Counter

import pandas as pd

import gamemetrics as gm
from tests.levels.designs import GAMES

TRUE = pd.Series({"lambda": 2.0, "tau": 1.5})


def main(types: str = "choice", reps: str = "100") -> None:
    """Print the median estimates, the coverage of both kinds of interval, and the warnings."""
    rows, said = [], Counter[str]()
    for seed in range(int(reps)):
        data = gm.levels.simulate(GAMES, TRUE.to_dict(), n_pairs=100, n_periods=4, types=types, seed=seed)
        model = gm.CognitiveHierarchy.from_formula(
            "action ~ 1", data, games=GAMES, game_by="game", subject="subject", types=types
        )
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            res = model.fit()
        said.update([" ".join(str(each.message).split()[:6]) for each in caught] + ["any warning"] * bool(caught))
        intervals = {"Wald covers": res.conf_int(), "profile covers": res.conf_int(method="profile")}
        covers = {name: TRUE.between(ends[0], ends[1]) for name, ends in intervals.items()}
        rows.append(pd.DataFrame({"median": res.params, **covers}))
    table = pd.concat(rows).groupby(level=0).agg({"median": "median", **dict.fromkeys(covers, "mean")})
    print(f"types={types!r}, {reps} replications\n{table.round(3)}\nwarnings: {dict(said)}")


if __name__ == "__main__":
    main(*sys.argv[1:])
