"""Does the default fit find the highest maximum of real data? python -m benchmarks.maxima DATA [family ...]

Each set and treatment is fitted by default, and again from many scattered starts with another seed. "simulated" counts
the warnings on well-behaved simulated data instead.
"""

import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import gamemetrics as gm
from benchmarks.bench_levels import read_dilemmas
from examples import emirahmetoglu2025, laroze
from examples.size_study import read_cason

PANEL = {"subject": "subject", "period": "period"}
ROUNDS = {"subject": "subject", "period": ["match", "round"]}
RPS = gm.Game.symmetric([[0, -1, 3], [3, 0, -1], [-1, 3, 0]], actions=["r", "p", "s"])
MAIN = {"phi", "delta", "lambda", "own_lag", "peer_lag", "P", "B", "tau"}
MANY, FEW, SLOW_START = 100, 20, 0.25
Models = Iterator[tuple[str, Callable[[], Any]]]


def treatments(folder: Path, name: str, by: list[str]) -> Iterator[tuple[str, pd.DataFrame]]:
    for key, rows in pd.read_csv(folder / name / "choices.csv").groupby(by):
        yield f"{name} {' '.join(map(str, key))}", rows


def dilemma(rows: pd.DataFrame) -> gm.Game:
    return gm.Game.symmetric([[25, 50], [12, rows["r"].iloc[0]]])


def ewa(folder: Path) -> Models:
    build, games = gm.EWALearning.from_formula, read_cason(folder / "cason2010")[1]
    for label, rows in treatments(folder, "cason2010", ["game", "high_pay"]):
        game = games[rows["game"].iloc[0]]
        yield label, partial(build, "action ~ 1", rows, game=game, opponent_action="opp_action", **PANEL)
    for label, rows in treatments(folder, "dalbo2011", ["delta", "r"]):
        yield label, partial(build, "coop ~ 1", rows, game=dilemma(rows), opponent_action="other_coop", **ROUNDS)
    for label, rows in treatments(folder, "brockbank2024", ["experiment", "bot_strategy"]):
        yield label, partial(build, "action ~ 1", rows, game=RPS, opponent_action="opp_action", **PANEL)


def hmm(folder: Path) -> Models:
    build = gm.HMMStrategy.from_formula
    for label, rows in treatments(folder, "cason2010", ["game", "high_pay"]):
        yield label, partial(build, "action ~ 1", rows, states=2, **PANEL)
    for label, rows in treatments(folder, "dalbo2011", ["delta", "r"]):
        yield label, partial(build, "coop ~ 1", rows, states=2, **ROUNDS)
    for label, rows in treatments(folder, "bland2019", ["treatment"]):
        yield label, partial(build, "y1 ~ 1", rows, states=2, **PANEL)
    for label, rows in treatments(folder, "brockbank2024", ["experiment", "bot_strategy"]):
        yield label, partial(build, "action ~ 1", rows, states=gm.hmm.states_from_game(RPS), **PANEL)


def peer(folder: Path) -> Models:
    build = gm.PeerProbitGHK.from_formula
    for label, rows in treatments(folder, "bland2019", ["treatment"]):
        yield label, partial(build, "y1 ~ 1", rows, group="group", **PANEL)
    matches = {"subject": "subject", "period": "round", "restart": "match", "group": "pair"}
    for label, rows in treatments(folder, "dalbo2011", ["delta", "r"]):
        yield label, partial(build, "coop ~ I(round == 1) + match", rows, **matches)


def bargaining(folder: Path) -> Models:
    for label, rows in pd.read_csv(folder / "laroze" / "proposals.csv").groupby("treatment"):
        yield f"laroze {label}", partial(laroze.build, *laroze.read(rows), "type ~ 1")


def qre(folder: Path) -> Models:
    build, games = gm.LogitQRE.from_formula, read_cason(folder / "cason2010")[1]
    for label, rows in treatments(folder, "cason2010", ["game", "high_pay"]):
        yield label, partial(build, "action ~ 1", rows, game=games[rows["game"].iloc[0]])
    payoffs = pd.read_csv(folder / "selten2008" / "payoffs.csv")
    for label, rows in pd.read_csv(folder / "selten2008" / "counts_last100.csv").groupby("game"):
        cells = payoffs[payoffs["game"] == label].pivot(index="row_action", columns="col_action").loc[["U", "D"]]
        game = gm.Game([cells["row_payoff"], cells["col_payoff"]], [["U", "D"], ["L", "R"]], ["row", "col"])
        yield f"selten2008 {label}", partial(build, "action ~ 1", rows, game=game, role="role", count="count")


def levels(folder: Path) -> Models:
    boxes, games = emirahmetoglu2025.read(folder / "emirahmetoglu2025")
    claims, dilemmas = read_dilemmas(folder / "tong-freeman" / "choices.csv")
    sets = {"emirahmetoglu2025": ("box ~ 1", boxes, games), "tong-freeman": ("action ~ 1", claims, dilemmas)}
    for name, (formula, rows, own) in sets.items():
        build = partial(gm.CognitiveHierarchy.from_formula, formula, rows, games=own, game_by="game", subject="subject")
        for beliefs, types in product(("hierarchy", "level-k"), ("choice", "subject")):
            yield f"{name} {beliefs} {types}", partial(build, beliefs=beliefs, types=types)


def fit(model: Any, **options: Any) -> tuple[Any, list[str]]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", gm.GameMetricsWarning)
        res = model.fit(**options)
    return res, [str(each.message) for each in caught if issubclass(each.category, gm.GameMetricsWarning)]


def compare(model: Any) -> dict[str, Any]:
    began = time.process_time()
    res, said = fit(model)
    seconds = time.process_time() - began
    n_starts = FEW if seconds / res.n_starts > SLOW_START else MANY
    main = [name for name in res.params.index if name.split("(")[0] in MAIN and name not in res.at_bound]
    return {
        "seconds": round(seconds, 2),
        "starts": f"{res.n_starts}/{n_starts}",
        "short": round(max(fit(model, n_starts=n_starts, seed=1)[0].llf - res.llf, 0), 3),
        "warns": bool(said),
        "errors": bool(res.bse[main].notna().all()),
        "remedy": any(word in text for text in said for word in ("fixed=", "bounds=")),
    }


def false_alarms(reps: int = 40) -> None:
    from tests.cases import CASES

    for case in CASES:
        if case.name in ("ewa", "hmm", "hmm-estimated", "peer-quadrature", "bargaining", "qre"):
            # If only one state's transitions vary, the two labellings are different models, and true rivals.
            res = case.model.rebuild(vary=None).fit() if case.name == "hmm-estimated" else case.results
            said = [fit(res.model.rebuild(res.simulate(seed)))[1] for seed in range(reps)]
            print(f"{case.name}: {sum(map(bool, said))} of {reps} simulated fits warn", flush=True)


def main() -> None:
    families = {family.__name__: family for family in (qre, levels, bargaining, hmm, ewa, peer)}
    names, rows = sys.argv[2:] or [*families, "simulated"], []
    warnings.simplefilter("ignore", gm.GameMetricsWarning)
    for name in names:
        for label, build in families[name](Path(sys.argv[1])) if name != "simulated" else false_alarms() or ():
            rows.append(compare(build()))
            print(name, label, rows[-1], flush=True)
    if rows:
        table = pd.DataFrame(rows)
        missed, lacking = table[table["short"] > 0.01], table[~table["errors"]]
        print(f"{len(table) - len(missed)} of {len(table)} within 0.01; {missed['warns'].sum()} of the rest warn")
        print(f"{np.sum(table['errors'])} have their main errors; {lacking['remedy'].sum()} of the rest name a remedy")


if __name__ == "__main__":
    main()
