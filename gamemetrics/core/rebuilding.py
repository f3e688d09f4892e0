"""The same model again: on new data, after a simulation, under a restriction, or from a saved file."""

from dataclasses import asdict
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from gamemetrics.core import legacy
from gamemetrics.core.data.formula import Design
from gamemetrics.core.data.saved_formula import SavedEnvironment
from gamemetrics.core.data.source import FIRST_RELEASE, Source
from gamemetrics.core.estimation.cells import Part
from gamemetrics.core.exceptions import check_keywords
from gamemetrics.core.parameters.mapping import ParameterMap
from gamemetrics.core.typing import Array


class Rebuilding:
    """The part of ``PanelModel`` that makes other instances from a source and the keywords."""

    results_class: ClassVar[Any]
    source: Source
    param_names: list[str]
    keywords: dict[str, Any]
    draw_table: Any

    @classmethod
    def _build(cls: Any, source: Source, keywords: dict[str, Any]) -> Any:
        return cls(source, **keywords)

    def on_table(self, data: Any, **keywords: Any) -> Any:
        """This model on another table, coded as the fitted one; itself if ``data`` is None."""
        if data is None:
            check_keywords(keywords, (), "Without new data, this method")
            return self
        model = self._build(self.source.for_prediction(data), {**self.keywords, **keywords})
        if model.param_names != self.param_names:
            raise ValueError(
                f"The new data call for the parameters {model.param_names}, not the fitted {self.param_names}. "
                "Use the roles, games and actions of the fitted data."
            )
        return model

    def rebuild(self, table: pd.DataFrame | None = None, **changes: Any) -> Any:
        """This model on a table from ``draw_table``, or with some keywords changed."""
        source = self.source.with_table(self.source.table if table is None else table)
        return self._build(source, {**self.keywords, **changes})

    def resimulated(self, values: Array, rng: np.random.Generator) -> Any:
        """This model on choices drawn from it."""
        return self.rebuild(self.draw_table(values, rng))

    def with_parameters(self, parameters: ParameterMap) -> Any:
        """A view of this model under another parameter map, for refits only."""
        model = self._view(parameters)
        model.index_profiles()
        return model

    def restricted_to(self: Any, histories: Array) -> Part:
        """A view of this model on a mask of its histories, for refits only."""
        kept, rows = self.panel.rows_of(histories), np.zeros(self.panel.n_rows, dtype=bool)
        rows[kept] = True
        parameters, positions = self.parameters.restricted(histories)
        model = self._view(parameters)
        model.panel, model.used, model.choice = self.panel.restricted(histories), self.used[kept], self.choice[kept]
        model.frequency = None if self.frequency is None else self.frequency[kept]
        model.nobs = float(model.choices_per_row().sum())
        model.keep_histories(histories, rows)
        model.index_profiles()
        return Part(model, histories, rows, positions)

    @cached_property
    def parts(self: Any) -> list[Part]:
        """Views on the sets of histories that share no free parameter; none if there is only one such set."""
        if self.keep_histories is None:
            return []
        codes = self.parameters.separable(self.linked_histories())
        return [self.restricted_to(codes == code) for code in range(codes.max() + 1)] if codes.max() > 0 else []

    def _view(self, parameters: ParameterMap) -> Any:
        model: Any = object.__new__(type(self))
        vars(model).update(vars(self), parameters=parameters, param_names=parameters.names)
        vars(model).pop("parts", None)
        return model

    def to_state(self) -> dict[str, Any]:
        """What a saved file holds of the model."""
        source = self.source
        return {
            "table": source.table,
            "outcome": source.outcome,
            "rhs": source.rhs,
            "designs": {key: asdict(design) for key, design in source.designs.items()},
            "memo": source.memo,
            "keywords": self.keywords,
            # States without this entry are those of release 0.1.0.
            "rules": 2,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Any:
        """The inverse of ``to_state``."""
        env = SavedEnvironment()
        source = Source(state["table"], state["outcome"], state["rhs"], env)
        source.designs = {key: Design(**design) for key, design in state["designs"].items()}
        source.memo, source.derived = state["memo"], True
        if "rules" not in state:
            source.memo[FIRST_RELEASE] = True
        model = cls._build(source, state["keywords"])
        env.loading = False
        return model

    @classmethod
    def restore(cls, content: dict[str, Any]) -> Any:
        """Results from the content of a saved file."""
        model = None if content["model"] is None else cls.from_state(content["model"])
        if content["facts"].pop("first_release", False):
            content["facts"]["outdated"] = legacy.outdated(
                model, content["estimate"]["params"], content["covariance"]["kind"]
            )
            if "report" in content["cache"]:
                content["cache"]["report"]["notes"] += content["facts"]["outdated"]
        return cls.results_for(content).from_state(cls, model, content)

    @classmethod
    def results_for(cls, content: dict[str, Any]) -> Any:
        """The class of the results that a file holds."""
        return cls.results_class

    def __reduce__(self) -> Any:
        return self.from_state, (self.to_state(),)
