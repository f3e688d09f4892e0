"""A linear regression as a panel model, for which the jackknife has known forms."""

import numpy as np
import pandas as pd

from gamemetrics.core.model import PanelModel
from gamemetrics.core.parameters import Parameter


class Linear(PanelModel):
    def __init__(self, endog, exog=None, *, subject=None, period=None, fixed=None, bounds=None, **unknown):
        super().__init__(endog, exog, subject=subject, period=period, fixed=fixed, bounds=bounds, **unknown)
        self.y = self.panel.numeric(self.source.outcome, "formula")
        self.declare([Parameter("mean", 0.0, follows=True)], np.zeros(len(self.y), dtype=int))

    def keep_histories(self, histories, rows):
        self.y = self.y[rows]

    def evaluate(self, values, *, score, by_row=False):
        gap = self.y - values[:, 0]
        return -(gap**2) / 2, gap[:, None]


def table(sizes=(2, 3, 9, 4, 4, 5, 7, 3, 3, 6)):
    """Unequal groups in three arms. No draws, so that every NumPy gives the same numbers."""
    group = np.repeat(range(len(sizes)), sizes)
    i = np.arange(len(group))
    data = pd.DataFrame({"subject": i, "period": 1, "group": group, "age": np.sin(i**2) + group % 3})
    data["arm"], data["within"] = np.array(list("aaabbbcccc"))[group], np.where(i % 3 == 0, "u", "v")
    return data.assign(y=np.cos(i**3) + np.sin(5 * group) * (1 + (group > 5)) + 0.3 * data["age"])


def jackknife(rhs, data=None, bounds=None, **options):
    model = Linear.from_formula(
        f"y ~ {rhs}", table() if data is None else data, subject="subject", period="period", bounds=bounds
    )
    return model.fit(cov_type="jackknife", cov_kwds={"groups": "group", **options})
