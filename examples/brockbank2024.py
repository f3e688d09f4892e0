"""Which rock-paper-scissors bots do people learn to exploit? Data of Brockbank and Vul (2024).

    python examples/brockbank2024.py path/to/brockbank2024

A bot that cycles is beaten by cycling through the pure strategies, so exploiting it shows as time spent in
pure states with high chances of moving on. Without a folder, the script runs on simulated data.
"""

import argparse
from pathlib import Path

import pandas as pd

import gamemetrics as gm

GAME = gm.Game.symmetric([[0, -1, 3], [3, 0, -1], [-1, 3, 0]], actions=["r", "p", "s"])
STATES = gm.hmm.states_from_game(GAME)
UP = ["P(Pr->Pp)", "P(Pp->Ps)", "P(Ps->Pr)"]
DOWN = ["P(Pr->Ps)", "P(Ps->Pp)", "P(Pp->Pr)"]
STAY = ["P(Pr->Pr)", "P(Pp->Pp)", "P(Ps->Ps)"]


def simulated():
    bots = {"prev_move_positive": dict.fromkeys(UP, 0.9), "prev_move_negative": dict.fromkeys(DOWN, 0.9)}
    data = gm.hmm.simulate(STATES, {"P": 0.02}, n_subjects=30, n_periods=300, treatments=bots, seed=0)
    return data.rename(columns={"treatment": "bot_strategy"})


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", nargs="?", type=Path, help="the folder that holds choices.csv")
    parser.add_argument("--plot", type=Path, help="save the state shares by period to this file")
    args = parser.parse_args()
    if args.folder is None:
        print("No folder given: the data are simulated.\n")
    data = simulated() if args.folder is None else pd.read_csv(args.folder / "choices.csv")

    # Missing choices and gaps stay in: the model warns once, and lets the state move on through them.
    keywords = {"states": STATES, "subject": "subject", "period": "period"}
    res = gm.HMMStrategy.from_formula("action ~ C(bot_strategy)", data, **keywords).fit(cov_type="jackknife")
    print(f"{res.nobs} choices of {res.n_subjects} subjects; log-likelihood {res.llf:.1f}; converged: {res.converged}")

    mixing, moves = res.limiting_distribution().xs("EM", level="state"), res.probability_table()["estimate"].unstack()
    table = pd.DataFrame({"long-run mixing": mixing["estimate"], "std err": mixing["std_err"]})
    for label, names in {"pure: up": UP, "pure: down": DOWN, "pure: stay": STAY}.items():
        table[label] = moves[names].mean(axis=1)
    if "payoff" in data:
        table["mean payoff"] = data.groupby("bot_strategy")["payoff"].mean()
    print(table.sort_values("long-run mixing").round(3).rename_axis("bot").to_string(), end="\n\n")

    # Against the two mirror-image bots, is the cycle that beats each followed as faithfully?
    mirrored = [f"{up}[prev_move_positive] = {down}[prev_move_negative]" for up, down in zip(UP, DOWN, strict=True)]
    print("Mirror-image cycles:", res.wald_test(mirrored))
    print(res.test_equality(UP + DOWN))
    if args.plot:
        res.plot_states().savefig(args.plot)


if __name__ == "__main__":
    main()
