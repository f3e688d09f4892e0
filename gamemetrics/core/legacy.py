"""The underscored hooks of release 0.1.0, for models that users wrote against it and pickles that name them."""

from typing import Any

# What such a model supplies, and what it calls.
_HOOKS = {
    "_evaluate": "evaluate",
    "_predict": "choice_probabilities",
    "_simulate": "draw_table",
}
_HELPERS = {"_declare": "declare", "_with_choices": "with_choices"}


class FirstReleaseHooks:
    """Lets a subclass use the old names."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for old, new in _HOOKS.items():
            if old in vars(cls) and new not in vars(cls):
                setattr(cls, new, vars(cls)[old])
        for old, new in _HELPERS.items():
            if new in vars(cls):
                setattr(cls, old, vars(cls)[new])

    @staticmethod
    def _given(arguments: dict[str, Any]) -> dict[str, Any]:
        others = ("self", "endog", "exog", "unknown", "__class__")
        return {**{name: value for name, value in arguments.items() if name not in others}, **arguments["unknown"]}

    @classmethod
    def _from_state(cls: Any, state: dict[str, Any]) -> Any:
        return cls.from_state(state)
