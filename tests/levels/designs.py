import gamemetrics as gm

GAMES = {
    # A bonus for claiming one less than the other, so that each level claims something else.
    "claims": gm.Game.anonymous(range(1, 7), 2, lambda claim, counts: claim + 6 * counts.get(claim + 1, 0)),
    "entry": gm.Game.anonymous(range(1, 4), 2, lambda box, counts: (8 - 2 * box) / (1 + counts[box])),
}
