"""oTree's side files: page times, with the timeouts that they record, and chat."""

from functools import partial

import numpy as np
import pandas as pd

from gamemetrics.core.exceptions import MissingDataWarning, listing, suggest, warn
from gamemetrics.io import columns
from gamemetrics.io.files import Download, TextFile
from gamemetrics.io.otree_files import as_numbers, check_key, expect, find_header, read_cells

# Early versions wrote participant__code.
_NAMES = {
    "session_code": "session",
    "participant_session_code": "session",
    "participant_code": "subject",
    "round_number": "period",
    "auto_submitted": "timeout_happened",
}
_KEYS = ("session", "subject", "period")
_TEXT = ("session", "subject", "app_name", "page_name", "channel", "nickname", "body")
_NUMERIC = (
    "period",
    "participant_id_in_session",
    "page_index",
    "timeout_happened",
    "is_wait_page",
    "epoch_time_completed",
)


def _read(file: TextFile, decimal: str | None) -> columns.Columns:
    header = find_header(file)
    cells = read_cells(file, header)
    cells.names = columns.safe_names(_NAMES.get(name.replace("__", "_"), name) for name in cells.names)
    table = cells.table(_TEXT, cells.decimal(decimal, _TEXT, header.delimiter), _NUMERIC)
    check_key(cells, "the participant's code", table["subject"])
    return {**table, **{name: as_numbers(cells, name, table[name]) for name in _NUMERIC if name in table}}


def read_log(download: Download, table: str, app: str | None, decimal: str | None) -> pd.DataFrame:
    """The page times or chat messages of all files, with what overlapping downloads share taken once."""
    parts = [_read(file, decimal) for file in download.files(partial(expect, table))]
    rows = columns.stack(parts)
    log = columns.frame({**{key: rows[key] for key in _KEYS if key in rows}, **rows})
    if len(parts) > 1:
        # Someone may well send the same words twice in a second, so only another file's rows are repeats.
        file = np.repeat(np.arange(len(parts)), [columns.length(part) for part in parts])
        same = log.groupby(list(log), dropna=False, sort=False).ngroup()
        log = log[~pd.DataFrame({"row": same, "nth": same.groupby([file, same]).cumcount()}).duplicated()]
    if "epoch_time_completed" in log:
        ordered = log.sort_values([name for name in ("epoch_time_completed", "page_index") if name in log])
        log = log.assign(seconds=ordered.groupby("subject")["epoch_time_completed"].diff())
    if app is not None:
        if "app_name" not in log:
            raise ValueError("Chat messages name no app, so leave app= out. Their channel often holds its name.")
        if app not in (apps := list(log["app_name"].dropna().unique())):
            raise ValueError(f"The page times have no app {app!r}. {suggest(app, apps)}")
        log = log[log["app_name"] == app]
    return log.reset_index(drop=True)


def with_timeouts(rounds: pd.DataFrame, pages: pd.DataFrame, app: str | None) -> pd.DataFrame:
    """The rounds with ``timed_out`` and ``timed_out_pages``, both missing where no page of a round is on record."""
    if lacking := [name for name in ("period", "timeout_happened") if name not in pages]:
        raise ValueError(f"The page times lack {listing(lacking)}, so timeouts cannot be joined. Leave timeouts= out.")
    # oTree logs each participant's start under no app.
    pages = pages[pages["subject"].isin(rounds["subject"].unique()) & pages["app_name"].notna()]
    apps = list(pages["app_name"].unique())
    if not apps:
        raise ValueError("The page times hold none of these participants. Download them again, or leave timeouts= out.")
    if app not in apps and (app is not None or len(apps) > 1):
        raise ValueError(
            f"The page times hold the apps {listing(apps)}, and these rounds are of {app or 'an unnamed app'}. "
            "Name theirs with app=, and start the name of its file with it."
        )
    pages, keys = pages[pages["app_name"] == (app or apps[0])], ["subject", "period"]
    late = pages[pages["timeout_happened"] == 1].astype({"page_name": object}).fillna({"page_name": "?"})
    found = [pages.groupby(keys)["timeout_happened"].max(), late.groupby(keys)["page_name"].agg(", ".join)]
    index = pd.MultiIndex.from_frame(rounds[keys])
    flag, names = (column.reindex(index) for column in found)
    if n := int(flag.isna().sum()):
        warn(f"The page times have no page for {n} rows, whose timed_out is missing.", MissingDataWarning)
    headings = columns.safe_names(["timed_out", "timed_out_pages"], rounds.columns)
    added = dict(zip(headings, [flag.to_numpy(float), names.to_numpy(object, na_value=np.nan)], strict=True))
    return pd.concat([rounds, columns.frame(added)], axis=1)
