"""oTree's exports as one long table of the rounds that people played."""

import itertools
import re
from typing import Any

import numpy as np
import pandas as pd

from gamemetrics.core.exceptions import MissingDataWarning, check_option, listing, suggest, warn
from gamemetrics.io import cells
from gamemetrics.io.files import find_paths, open_text
from gamemetrics.io.otree_files import GROUP, PERIOD, SESSION, SUBJECT, Export, read_export

_PROGRESS, _LAST_PAGE = "participant._index_in_pages", "participant._max_page_index"
_BUILT_IN = ("player.id_in_group", "player.role", "player.payoff", GROUP)
_KEYS = ("session", "subject", "period", "group")
_REASONS = {"demo": "of demo sessions", "bots": "of bots", "unplayed": "of unplayed rounds", "repeated": "repeated"}


def read_otree(
    path: Any,
    app: str | None = None,
    *,
    keep_demo: bool = False,
    keep_bots: bool = False,
    keep_unplayed: bool = False,
    keep_repeated: bool = False,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read oTree's per-app or wide exports as a long table.

    Parameters
    ----------
    path : path, folder, pattern or list of these
        Given both kinds, the session configuration and participant fields of the wide files are
        joined to the rows of the per-app files.
    app : str, optional
        The app to read, if the files hold several.
    keep_demo, keep_bots, keep_unplayed, keep_repeated : bool
        Keep rows that are otherwise left out. One warning, and ``attrs["left_out"]``, count those.
    encoding : str, optional
        Needed only for code pages other than Windows-1252.
    decimal : {".", ","}, optional
        Needed only where the numbers could be read both ways.
    sheet : str, optional
        The sheet, in a workbook that has several.

    Returns
    -------
    DataFrame
        ``session``, ``subject``, ``period`` and ``group``, the last unique across sessions. Then the
        fields: ``player.x`` becomes ``x``, and ``session.config.x`` becomes ``session_config_x``.
    """
    check_option("decimal", decimal, (None, ".", ","))
    exports = [read_export(open_text(file, encoding, sheet), decimal) for file in find_paths(path, (".csv", ".xlsx"))]
    wide = [export for export in exports if export.is_wide]
    table = _rounds([export for export in exports if not export.is_wide], wide, app).reset_index(drop=True)
    if table.empty:
        raise ValueError(f"{exports[0].path} has a header but no rows. Download it again after a session.")

    keep = {"demo": keep_demo, "bots": keep_bots, "unplayed": keep_unplayed, "repeated": keep_repeated}
    rules = {"demo": _is_demo, "bots": _is_bot, "unplayed": _is_unplayed, "repeated": _is_repeated}
    counts = dict.fromkeys(rules, 0)
    for reason, rule in rules.items():
        if not keep[reason] and len(table) and (leave := rule(table)).any():
            table, counts[reason] = table[~leave], int(leave.sum())
    left_out = ", ".join(f"{n} rows {_REASONS[reason]} (keep_{reason})" for reason, n in counts.items() if n)
    if table.empty:
        raise ValueError(f"No row remains after leaving out {left_out}. Set that keyword to True to keep them.")
    if left_out:
        warn(f"Left out {left_out}. Set that keyword to True to keep them.", MissingDataWarning)
    table = _with_keys(_join(table, wide))
    table.attrs["left_out"] = counts
    return table


def _rounds(per_app: list[Export], wide: list[Export], app: str | None) -> pd.DataFrame:
    """A row per participant and round of one app."""
    apps = list(dict.fromkeys(name for export in wide for name in export.apps))
    if app is None and not per_app:
        if len(apps) > 1:
            raise ValueError(f"The wide file holds the apps {listing(apps)}. Choose one with app=.")
        app = apps[0]
    if app is not None and wide and app not in apps:
        raise ValueError(f"There is no app {app!r}. {suggest(app, apps)}")
    if app is not None and wide:
        fields = {name for export in wide for part in export.apps.get(app, {}).values() for name in part.values()}
        per_app = [export for export in per_app if set(_own_fields(export.table)) <= fields]
    if app is not None:
        names = [_app_in_name(export) for export in per_app]
        per_app = [export for export, name in zip(per_app, names, strict=True) if name in (app, None)]
        per_app = [export for export in per_app if app in (_app_in_name(export), export.path.stem)] or per_app
        if not per_app and not wide:
            raise ValueError(f"There is no file of the app {app!r}. {suggest(app, dict.fromkeys(names))}")
    _refuse_several_apps(per_app)
    tables = [export.table for export in per_app]
    known = {code for table in tables for code in table[SUBJECT].unique()}
    for export in wide:
        if app in export.apps:
            rows = export.long(str(app))
            tables.append(rows[~rows[SUBJECT].isin(known)])
    return cells.stack([table for table in tables if len(table)] or tables)


def _app_in_name(export: Export) -> str | None:
    """oTree names a per-app file after its app and the day of the download."""
    match = re.match(r"(\w+?)[-_]\d{4}-\d\d-\d\d", export.path.stem)
    return match[1] if match else None


def _own_fields(table: pd.DataFrame) -> list[str]:
    return [name for name in table if name.startswith(("player.", "group.")) and name not in _BUILT_IN]


def _refuse_several_apps(exports: list[Export]) -> None:
    """A field may be added between downloads, but two apps each have fields that the other lacks."""
    for one, other in itertools.combinations(exports, 2):
        fields = [set(_own_fields(export.table)) for export in (one, other)]
        names = {_app_in_name(one), _app_in_name(other)} - {None}
        differ = len(names) > 1 or (fields[0] - fields[1] and fields[1] - fields[0])
        if differ and one.table[SUBJECT].isin(other.table[SUBJECT]).any():
            raise ValueError(
                f"{one.path} and {other.path} hold different apps of the same participants. Choose one "
                "with app=, or read each by itself."
            )


def _field(table: pd.DataFrame, name: str, default: float = 0) -> pd.Series:
    return table[name].fillna(default) if name in table else pd.Series(default, index=table.index)


def _is_demo(table: pd.DataFrame) -> pd.Series:
    return _field(table, "session.is_demo") != 0


def _is_bot(table: pd.DataFrame) -> pd.Series:
    return _field(table, "participant._is_bot") != 0


def _is_preset(table: pd.DataFrame, name: str) -> bool:
    """Whether a field is filled in everywhere, with one value per participant or per round, as a treatment is."""
    if table[name].isna().any():
        return False
    groupings = (table.groupby(keys)[name] for keys in ([SUBJECT], [SESSION, PERIOD]))
    return any(grouped.ngroups < len(table) and grouped.nunique().max() == 1 for grouped in groupings)


def _is_unplayed(table: pd.DataFrame) -> pd.Series:
    """No choice and no payoff, in the whole group or from where the participant dropped out.

    A player who had nothing to decide, or who timed out while others played, keeps the row.
    """
    absent = _field(table, "participant.visited", 1) == 0
    if not any(table[name].hasnans for name in _own_fields(table)):
        return absent
    fields = [name for name in _own_fields(table) if not _is_preset(table, name)]
    active = table[fields].notna().any(axis=1) | (_field(table, "player.payoff") != 0)
    group_played = active.groupby([table[SESSION], table[PERIOD], _field(table, GROUP)]).transform("any")
    last_played = table[PERIOD].where(active, 0).groupby(table[SUBJECT]).transform("max")
    dropped_out = (table[PERIOD] > last_played) & (_field(table, _PROGRESS) < _field(table, _LAST_PAGE))
    return absent | ~group_played | dropped_out


def _is_repeated(table: pd.DataFrame) -> pd.Series:
    """All but the latest download of each participant and round."""
    keys = [SUBJECT, PERIOD]
    rows = table[table.duplicated(keys, keep=False)]
    if rows.empty:
        return pd.Series(False, index=table.index)
    fields = [*_own_fields(rows), *(name for name in _BUILT_IN if name in rows)]
    rank = pd.DataFrame({"progress": _field(rows, _PROGRESS), "filled": rows[fields].notna().sum(axis=1)})
    rows = rows.loc[rank.sort_values(["progress", "filled"], kind="stable").index]
    progress = rank["progress"][rows.index]
    latest = rows[progress == progress.groupby([rows[key] for key in keys]).transform("max")]
    differing = latest.groupby(keys)[fields].nunique() > 1
    if differing.any(axis=None):
        subject, period = key = differing.any(axis=1).idxmax()
        raise ValueError(
            f"Participant {subject} has two rows for round {period:g} that differ in {differing.loc[key].idxmax()}. "
            "Pass the files of one app and the latest download, or keep_repeated=True to see both."
        )
    return rows.duplicated(keys, keep="last").reindex(table.index, fill_value=False)


def _join(table: pd.DataFrame, wide: list[Export]) -> pd.DataFrame:
    """Add what only the wide files know of each participant."""
    if not wide:
        return table
    people = cells.stack([export.table[export.constants] for export in wide]).reset_index(drop=True)
    people = people.loc[_field(people, _PROGRESS).sort_values(kind="stable").index]
    people = people.drop_duplicates(SUBJECT, keep="last").set_index(SUBJECT)
    if len(unknown := table.loc[~table[SUBJECT].isin(people.index), SUBJECT].unique()):
        warn(
            f"{len(unknown)} participants (first: {unknown[0]}) are in no wide file, so their treatments are "
            "missing. Download the wide file again.",
            MissingDataWarning,
        )
    joined = people.reindex(table[SUBJECT]).set_axis(table.index)
    patchy = {name: table[name].fillna(joined[name]) for name in joined if name in table and table[name].hasnans}
    return pd.concat([table.assign(**patchy), joined[[name for name in joined if name not in table]]], axis=1)


def _with_keys(table: pd.DataFrame) -> pd.DataFrame:
    # The same order from either kind of file: sessions as they come, then rounds, then participants.
    order = np.lexsort([_field(table, "participant.id_in_session"), table[PERIOD], pd.factorize(table[SESSION])[0]])
    table = cells.tidy(table.iloc[order])
    keys = {"session": table.pop(SESSION), "subject": table.pop(SUBJECT), "period": table.pop(PERIOD)}
    if GROUP in table:
        keys["group"] = cells.within_session(keys["session"], table[GROUP])
    levels = ("player", "group", "subsession", "participant", "session")
    blank = [name for name in table if re.fullmatch(r"column \d+", name) and table[name].isna().all()]
    rank = {name: levels.index(level) if (level := name.split(".")[0]) in levels else 9 for name in table}
    table = table[sorted((name for name in table if name not in blank), key=rank.__getitem__)]
    others = {*_KEYS, *cells.safe_names(name for name in table if not name.startswith("player."))}
    names = [name if name.removeprefix("player.") in others else name.removeprefix("player.") for name in table]
    return pd.concat(
        [pd.DataFrame(keys).infer_objects(), table.set_axis(cells.safe_names(names, _KEYS), axis=1)], axis=1
    )
