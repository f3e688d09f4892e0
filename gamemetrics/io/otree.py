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
    # Repeats go first, so that only the latest download decides what was played.
    rules = {"demo": _is_demo, "bots": _is_bot, "repeated": _is_repeated, "unplayed": _is_unplayed}
    counts = dict.fromkeys(keep, 0)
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
    if app is not None:
        per_app = _files_of(app, per_app, wide)
    _refuse_several_apps(per_app)
    tables = [export.table for export in per_app]
    reached = _progress(tables)
    source = app or _matching_app(per_app, wide)
    if source is None and wide:
        _warn_if_stale(reached, _progress([export.table for export in wide]))
    for export in wide:
        if source in export.apps:
            rows = export.long(str(source))
            # The per-app files stand unless this download is later. Only app= asks for the other sessions too.
            later = (_field(rows, _PROGRESS) > rows[SUBJECT].map(reached)).groupby(rows[SESSION].to_numpy())
            tables.append(rows[np.where(rows[SUBJECT].isin(reached.index), later.transform("any"), app is not None)])
    return cells.stack([table for table in tables if len(table)] or tables)


def _progress(tables: list[pd.DataFrame]) -> pd.Series:
    """The furthest page of each participant; infinite where a file does not say, so that it is never overruled."""
    pages = [_field(table, _PROGRESS, np.inf).set_axis(table[SUBJECT]) for table in tables if len(table)]
    return pd.concat(pages).groupby(level=0).max() if pages else pd.Series(dtype=float)


def _warn_if_stale(per_app: pd.Series, wide: pd.Series) -> None:
    if n := int((wide[np.isfinite(wide)].reindex(per_app.index) > per_app).sum()):
        warn(
            f"{n} participants are further along in the wide file than in the per-app file, which may lack their "
            "last rounds. Name the app with app=, or download that file again.",
            MissingDataWarning,
        )


def _fits(export: Export, app: str, wide: list[Export]) -> bool:
    """Whether the wide files give this app every field of a per-app file."""
    fields = {name for other in wide for part in other.apps.get(app, {}).values() for name in part.values()}
    return bool(fields) and set(_own_fields(export.table)) <= fields


def _matching_app(per_app: list[Export], wide: list[Export]) -> str | None:
    """The app of the wide files that the per-app files hold, if their names or fields single one out."""
    apps = {name for export in wide for name in export.apps}
    found = apps & {_app_in_name(export) or export.path.stem for export in per_app}
    found = found or {app for app in apps if all(_own_fields(e.table) and _fits(e, app, wide) for e in per_app)}
    return found.pop() if len(found) == 1 else None


def _files_of(app: str, per_app: list[Export], wide: list[Export]) -> list[Export]:
    """The per-app files of one app: those named after it, and renamed ones that nothing speaks against."""
    named = [export for export in per_app if app in (_app_in_name(export), export.path.stem)]
    fields = {name for export in named for name in _own_fields(export.table)}
    people = {code for export in [*named, *wide] for code in export.table[SUBJECT].unique()}
    played = {code for export in named for code in export.table[SUBJECT].unique()}
    chosen = []
    for export in per_app:
        own, subjects = set(_own_fields(export.table)), export.table[SUBJECT]
        if app in (_app_in_name(export), export.path.stem):
            chosen.append(export)
            continue
        if named:
            alike = own == fields or (bool(own and fields) and (own <= fields or fields <= own))
            # Beside the app's own file, one with the same people may be a second app with the same fields.
            taken = alike and not subjects.isin(played).any()
        else:
            taken = alike = not wide or _fits(export, app, wide)
        if taken and _app_in_name(export) is None:
            chosen.append(export)
        elif alike and people and (n := int((~subjects.isin(people)).sum())):
            warn(
                f"{export.path} is taken for another app, but has fields like those of {app!r} and {n} rows of "
                f"participants found nowhere else. If it holds that app, start its name with '{app}_' and the date.",
                MissingDataWarning,
            )
    if not chosen and not wide:
        names = dict.fromkeys(_app_in_name(export) for export in per_app)
        raise ValueError(f"There is no file of the app {app!r}. {suggest(app, names)}")
    return chosen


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
        signs = [len(names) > 1, bool(fields[0] - fields[1] and fields[1] - fields[0])]
        if all(signs) or (any(signs) and one.table[SUBJECT].isin(other.table[SUBJECT]).any()):
            raise ValueError(
                f"{one.path} and {other.path} hold different apps. Choose one with app=, or read each by itself."
            )


def _field(table: pd.DataFrame, name: str, default: float = 0) -> pd.Series:
    return table[name].fillna(default) if name in table else pd.Series(default, index=table.index)


def _is_demo(table: pd.DataFrame) -> pd.Series:
    return _field(table, "session.is_demo") != 0


def _is_bot(table: pd.DataFrame) -> pd.Series:
    return _field(table, "participant._is_bot") != 0


def _is_preset(table: pd.DataFrame, name: str) -> bool:
    """Whether a field has one value per participant or per round, as a treatment has.

    It must be filled in throughout, but for participants who never came and sessions that lack it.
    """
    came = _field(table, "participant.visited", 1) != 0
    table = table.loc[came, [SESSION, SUBJECT, PERIOD, name]]
    table = table[table[name].notna().groupby(table[SESSION]).transform("any")]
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
    played = ~_is_unplayed(table)[rows.index]
    rank = pd.DataFrame(
        {"progress": _field(rows, _PROGRESS), "played": played, "filled": rows[fields].notna().sum(axis=1)}
    )
    rows = rows.loc[rank.sort_values(list(rank), kind="stable").index]
    progress = rank["progress"][rows.index]
    # A dropout's unplayed rounds may be regrouped between downloads, which is no conflict.
    latest = rows[(progress == progress.groupby([rows[key] for key in keys]).transform("max")) & played[rows.index]]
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
