"""Rerun the simulations of Melo, Pogorelskiy and Shum, "Testing the Quantal Response Hypothesis".

2         Table 2: rejections of a true quantal response equilibrium. The paper does not say which, so there
          are three: the logit equilibrium that fits its Table 1 best, and the two ends of the branch.
power     The paper's second experiment, in which every inequality fails, and play as in its Table 1.
3         The pooled rows of Table 3, from the frequencies of Table 1.
clusters  Not in the paper: subjects who repeat their choices.
rank      Not in the paper: the cumulative-rank test under a true logit equilibrium.

The defaults are 500 replications a design and 1,000 draws a test, about 4 minutes of processor time. Table 2 in
docs/replication.md has the default kappa, 5 (log z)^(1/4); over the four kappas the paper's 5% test rejects 3.6 to
10.2% at N = 9,000. The other results follow, as percent rejected at the 5% level.

power     With the frequencies of Table 1: 3.0, 45.4 and 88.4 at N = 1,000, 5,000 and 9,000. The paper does not print
          the probabilities of its own experiment; ours violate all 40 inequalities too.

3         Seven of the 40 inequalities are violated, all the row player's. The statistic is proportional to n, the
          choices per game and role, so it agrees at n = 3,285 by construction. In brackets is the 5% critical value
          from 100,000 draws.

          cycles    paper            n = 480         n = 3,285
          all       68.19 (29.99)    9.96 (36.38)    68.19 (28.37)
          row       68.19 (26.27)    9.96 (33.39)    68.19 (27.93)
          column    0 (6.84)         0 (14.23)       0 (3.62)

clusters  A subject repeats their last choice with probability 0.8, over 20 periods a game. With 12 / 96 subjects:

          true QRE        independence assumed    clustered by subject    the same, use_t=False
          lambda 0        56.2 / 55.8             0.2 / 0.8               2.0 / 1.0
          lambda 0.255    37.4 / 10.4             0.0 / 0.2               0.8 / 0.2
          Nash            55.2 / 55.8             0.0 / 1.0               1.4 / 1.2

          The clustered test is conservative here. Its t draws matter when each game has few groups of its own: with
          12 games of 4 groups and every inequality binding it rejects 0.4, and 22.3 with normal draws (1,000
          replications; pytest -s -m slow tests/qre -k four_groups).

rank      At N = 1,000, for lambda 0, lambda 0.255 and Nash: 0.2, 0.0 and 0.0 with ranking="estimated", the default,
          and 6.2, 9.6 and 81.0 with ranking="known".
"""

import argparse
from functools import partial
from pathlib import Path

import pandas as pd

import gamemetrics as gm

GAMES = gm.games.joker_games()
SIZES, LEVELS = (1000, 5000, 9000), (0.05, 0.1, 0.2)
KAPPAS = ("log^1/2", "log^1/4", "log^1/8", "loglog")
# Rejections out of 500, by N and level, for each kappa.
TABLE_2 = {
    1000: ((7, 9, 13, 7), (13, 17, 26, 14), (33, 54, 68, 46)),
    5000: ((13, 32, 43, 21), (26, 55, 77, 41), (61, 102, 124, 85)),
    9000: ((18, 40, 51, 32), (33, 61, 79, 53), (65, 114, 143, 97)),
}
TABLE_3 = {"all": (68.194, 29.985), "row": (68.194, 26.265), "col": (0.0, 6.835)}
LAMBDAS = {"lambda 0": 0.0, "lambda 0.255": 0.255, "Nash": 1e6}
# Found by making the least violated of the 40 inequalities as violated as possible.
ALL_FAIL = {
    1: [[0.73, 0.06, 0.21], [0.17, 0.18, 0.65]],
    2: [[0.90, 0.05, 0.05], [0.05, 0.40, 0.55]],
    3: [[0.05, 0.47, 0.48], [0.90, 0.05, 0.05]],
    4: [[0.36, 0.24, 0.40], [0.60, 0.07, 0.33]],
}


def build(data, kind=gm.QRECyclicTest, **keywords):
    return kind.from_formula("action ~ game", data, games=GAMES, role="role", **keywords)


def seed_of(data):
    """Draws for the critical values that differ between replications."""
    return int(data["payoff"].sum())


def each_kappa(data):
    test = build(data)
    return {kappa: test.fit(kappa=kappa, seed=seed_of(data)) for kappa in KAPPAS}


def each_covariance(data):
    test, seed = build(data, subject="subject"), seed_of(data)
    clustered = {"cluster": test.fit("cluster", seed=seed), "use_t=False": test.fit("cluster", seed=seed, use_t=False)}
    return {"nonrobust": test.fit(seed=seed), **clustered}


def each_ranking(data):
    rankings = ("estimated", "known")
    return {ranking: build(data, gm.QRERankTest, ranking=ranking).fit(seed=seed_of(data)) for ranking in rankings}


def study(args, name, estimate, params, n, n_pairs=25):
    """Rejection rates in percent, by level and test, with N / 4 choices per game and role."""
    simulate = partial(gm.qre.simulate, GAMES, params, n_pairs=n_pairs, n_periods=n // 4 // n_pairs)
    folder = args.folder and args.folder / f"{name}-{n}".replace(" ", "-")
    results = gm.monte_carlo(simulate, estimate, args.reps, n_jobs=args.n_jobs, folder=folder, progress=not args.quick)
    return pd.DataFrame({level: 100 * results.rejection_rates(level)["rate"] for level in LEVELS}).T


def table_2(args):
    blocks = {}
    for n in SIZES:
        ours = {name: study(args, name, each_kappa, {"lambda": value}, n) for name, value in LAMBDAS.items()}
        blocks[n] = pd.concat({"paper": pd.DataFrame(TABLE_2[n], LEVELS, KAPPAS) / 5, **ours}, axis=1)
    return "Table 2: % rejected under a true QRE", pd.concat(blocks, names=["N", "level"]).round(1).T


def power(args):
    observed = build(gm.datasets.load_melo_frequencies(), count="count").frequencies
    designs = {"all fail": ALL_FAIL, "Table 1": {g: row.to_numpy().reshape(2, 3) for g, row in observed.iterrows()}}
    rows = {
        (name, n): study(args, name, each_kappa, {"probabilities": play}, n).loc[0.05]
        for name, play in designs.items()
        for n in SIZES
    }
    table = pd.DataFrame(rows).T.round(1)
    table["paper"] = ["100"] * len(SIZES) + [""] * len(SIZES)
    return "% rejected at 5% when play is no QRE", table


def table_3(args):
    columns = {"paper": pd.DataFrame(TABLE_3, ["statistic", "critical_5%"]).T}
    for n in (480, 3285):
        res = build(gm.datasets.load_melo_frequencies(n), count="count").fit(reps=100_000)
        table = res.by_role[["statistic", "critical_5%"]]
        columns[f"n = {n}"] = pd.concat(
            [pd.DataFrame([[res.statistic, res.critical_value()]], ["all"], table.columns), table]
        )
    return "Table 3, pooled; the paper gives no n, and 3285 is what its statistic implies", pd.concat(
        columns, axis=1
    ).round(2)


def clusters(args):
    rows = {
        (name, 2 * n_pairs): study(
            args, f"persistent {name}", each_covariance, {"lambda": value, "persistence": 0.8}, 80 * n_pairs, n_pairs
        ).loc[0.05]
        for name, value in LAMBDAS.items()
        for n_pairs in (6, 48)
    }
    table = pd.DataFrame(rows).T.rename_axis(["play", "subjects"]).round(1)
    return "% rejected at 5% when a choice is repeated with probability 0.8 (20 periods a game)", table


def rank(args):
    rows = {
        name: study(args, f"rank {name}", each_ranking, {"lambda": value}, 1000).loc[0.05]
        for name, value in LAMBDAS.items()
    }
    return "Rank test: % rejected at 5% under a true QRE, N = 1000, by ranking=", pd.DataFrame(rows).T.round(1)


TABLES = {"2": table_2, "power": power, "3": table_3, "clusters": clusters, "rank": rank}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--table", nargs="+", choices=TABLES, default=list(TABLES))
    parser.add_argument("--reps", type=int, help="replications (default: the paper's 500)")
    parser.add_argument("--quick", action="store_true", help="5 replications, only to see that it runs")
    parser.add_argument("--n-jobs", type=int, default=1)
    parser.add_argument("--folder", type=Path, help="where to save replications, so that a run can resume")
    args = parser.parse_args()
    args.reps = args.reps or (5 if args.quick else 500)
    print(f"Simulated data, {args.reps} replications.")
    for name in args.table:
        title, table = TABLES[name](args)
        print(f"\n{title}\n{table.to_string()}", flush=True)
