"""EWA learning by treatment, with jackknife standard errors and a test across treatments.

python examples/quickstart.py                   simulated data
python examples/quickstart.py data/cason2010    the data of Cason, Friedman and Hopkins (2010)
"""

import argparse
from pathlib import Path

import pandas as pd

import gamemetrics as gm


def simulated() -> None:
    print("Simulated data: phi is 0.9 in treatment 'high' and 0.75 in 'low'; nothing else differs.\n")
    model = gm.EWALearning.from_formula(
        "action ~ C(treatment)",
        gm.datasets.load_ewa_example(),
        game=gm.games.joker(1),
        subject="subject",
        period="period",
        role="role",
        opponent_action="opp_action",
    )
    res = model.fit(cov_type="jackknife", cov_kwds={"groups": "group"})  # the units that did not interact
    print(res.summary())
    print()
    print(res.test_equality("phi"))
    print(res.test_equality(["rho", "delta", "lambda"]))


def cason(folder: Path) -> None:
    data = pd.read_csv(folder / "choices.csv")
    # Points are multiplied by 0.035, the unit in which published estimates of lambda are stated.
    games = {
        label: gm.Game.symmetric(0.035 * table.pivot(index="action", columns="opp_action", values="payoff"))
        for label, table in pd.read_csv(folder / "payoffs.csv").groupby("game")
    }
    design = {
        "games": games,
        "game_by": "game",
        "subject": "subject",
        "period": "period",
        "opponent_action": "opp_action",
        "fixed": {"n0": 0, "a0": 0},
    }
    print("Rock-Paper-Scissors-Dumb (Cason, Friedman and Hopkins 2010), all treatments pooled.\n")
    pooled = gm.EWALearning.from_formula("action ~ 1", data, **design).fit()
    print(pooled.get_robustcov_results("cluster").summary())
    print("\nStandard errors without clustering:")
    print(pooled.bse.dropna().round(4).to_string())

    print("\nphi and lambda by game and pay.\n")
    model = gm.EWALearning.from_formula("action ~ C(game) * C(high_pay)", data, vary=["phi", "lambda"], **design)
    res = model.fit(cov_type="jackknife", cov_kwds={"groups": "session"})
    print(res.summary())
    print("\nSubjects of a session played each other, so the 12 sessions are the independent units:")
    print(res.test_equality(["phi", "lambda"]))
    print("\nClustering by subject would ignore that:")
    print(res.get_robustcov_results("cluster", groups="subject").test_equality(["phi", "lambda"]))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", nargs="?", type=Path, help="the folder with choices.csv and payoffs.csv")
    folder = parser.parse_args().folder
    if folder is None:
        simulated()
    elif absent := [name for name in ("choices.csv", "payoffs.csv") if not (folder / name).is_file()]:
        parser.error(f"{folder} has no {' or '.join(absent)}. Give the folder of the Cason data.")
    else:
        cason(folder)
