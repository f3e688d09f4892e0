"""Logit QRE against the cognitive hierarchy, by Vuong's test and by hold-out likelihood.

    python examples/emirahmetoglu2025.py [FOLDER]

FOLDER holds choices.csv with the data of Emirahmetoglu, Goksel and Gurdal (2025): subject, game, players, boxes (the
prizes, with spaces between) and prize. Without it, the data are simulated from a hierarchy.
"""

import sys
from pathlib import Path

import pandas as pd

import gamemetrics as gm


def box_game(prizes, n_players):
    """Each player picks a box, and those who pick the same one split its prize."""
    return gm.Game.anonymous(range(len(prizes)), n_players, lambda box, counts: prizes[box] / (1 + counts[box]))


def read(folder):
    data = pd.read_csv(Path(folder) / "choices.csv")
    prizes = [[int(prize) for prize in boxes.split()] for boxes in data["boxes"]]
    # Only the prize is recorded. Boxes with the same prize are equally likely in both models, so the first will do.
    data["box"] = [own.index(prize) for own, prize in zip(prizes, data["prize"], strict=True)]
    first = data.assign(prizes=prizes).drop_duplicates("game")
    return data, {row.game: box_game(row.prizes, row.players) for row in first.itertuples()}


def simulated():
    sets = ([18, 12], [18, 12, 12], [18, 12, 6], [18, 14, 14, 9], [18, 10, 10])
    games = {f"{n}p{i}": box_game(prizes, n) for n in (2, 3) for i, prizes in enumerate(sets)}
    data = gm.levels.simulate(games, {"lambda": 1.0, "tau": 1.5}, n_pairs=50, n_periods=1, types="subject", seed=0)
    return data.rename(columns={"action": "box"}), games


def main():
    data, games = read(sys.argv[1]) if len(sys.argv) > 1 else simulated()
    columns = {"games": games, "game_by": "game", "subject": "subject"}
    models = {
        "QRE": gm.LogitQRE.from_formula("box ~ 1", data, **columns),
        "CH by choice": gm.CognitiveHierarchy.from_formula("box ~ 1", data, **columns),
        "CH by subject": gm.CognitiveHierarchy.from_formula("box ~ 1", data, types="subject", **columns),
    }
    # The games are played once and without feedback, so subjects are the independent units.
    fits = {name: model.fit(cov_type="cluster") for name, model in models.items()}
    print(gm.compare(fits, folds=10))
    for name in list(fits)[1:]:
        print(f"\n{name} against QRE\n{gm.vuong(fits[name], fits['QRE'], correction='aic')}")


if __name__ == "__main__":
    main()
