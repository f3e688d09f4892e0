"""The same model again: on new data, after a simulation, under a restriction, or from a saved file."""

from dataclasses import asdict
from typing import Any, ClassVar

import pandas as pd

from gamemetrics.core.exceptions import check_keywords
from gamemetrics.core.formula import Design
from gamemetrics.core.parameter_map import ParameterMap
from gamemetrics.core.results import PanelResultsWrapper
from gamemetrics.core.source import Source


class Rebuilding:
    """The part of ``PanelModel`` that makes other instances from a source and the keywords."""

    results_class: ClassVar[Any]
    source: Source
    param_names: list[str]
    _keywords: dict[str, Any]

    @classmethod
    def _build(cls: Any, source: Source, keywords: dict[str, Any]) -> Any:
        return cls(source, **keywords)

    def _on(self, data: Any, **keywords: Any) -> Any:
        """This model on another table, coded as the fitted one; itself if ``data`` is None."""
        if data is None:
            check_keywords(keywords, (), "Without new data, this method")
            return self
        model = self._build(self.source.for_prediction(data), {**self._keywords, **keywords})
        if model.param_names != self.param_names:
            raise ValueError(
                f"The new data call for the parameters {model.param_names}, not the fitted {self.param_names}. "
                "Use the roles, games and actions of the fitted data."
            )
        return model

    def _rebuild(self, table: pd.DataFrame | None = None, **changes: Any) -> Any:
        """This model on a table from ``_simulate``, or with some keywords changed."""
        source = self.source.with_table(self.source.table if table is None else table)
        return self._build(source, {**self._keywords, **changes})

    def _with_parameters(self, parameters: ParameterMap) -> Any:
        """A view of this model under another parameter map, for refits only."""
        model: Any = object.__new__(type(self))
        model.__dict__.update(vars(self), parameters=parameters, param_names=parameters.names)
        model._index_profiles()
        return model

    def _state(self) -> dict[str, Any]:
        source = self.source
        return {
            "table": source.table,
            "outcome": source.outcome,
            "rhs": source.rhs,
            "designs": {key: asdict(design) for key, design in source.designs.items()},
            "memo": source.memo,
            "keywords": self._keywords,
        }

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Any:
        source = Source(state["table"], state["outcome"], state["rhs"])
        source.designs = {key: Design(**design) for key, design in state["designs"].items()}
        source.memo, source.derived = state["memo"], True
        return cls._build(source, state["keywords"])

    @classmethod
    def _restore(cls, content: dict[str, Any]) -> PanelResultsWrapper:
        model = None if content["model"] is None else cls._from_state(content["model"])
        return cls.results_class._from_state(cls, model, content)

    def __reduce__(self) -> Any:
        return self._from_state, (self._state(),)
