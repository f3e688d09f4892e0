"""Results of a fit with latent classes."""

from typing import Any

import numpy as np
import pandas as pd

from gamemetrics.core.exceptions import IdentificationWarning, warn
from gamemetrics.core.results import PanelResults


class LatentClassResults(PanelResults):
    """Results of a model with ``classes=``. The largest class comes first.

    A family's own tables and plots describe one set of parameters: ``for_class`` gives each class's.
    """

    def __getattr__(self, name: str) -> Any:
        family = vars(self).get("model_class")
        if family is not None and hasattr(family.results_class, name) and not hasattr(type(self), name):
            raise AttributeError(f"{name} describes one set of parameters. With classes, use for_class(number).")
        return object.__getattribute__(self, name)

    def check_fit(self) -> None:
        for component in self.model.components:
            families, advice = self.model.pooled.unsettled(component.parameters.values(self.params))
            if families and "advice" not in self.extras:
                lost = [
                    slot.name for slot in self.model.parameters.free_slots if slot.parameter.split("(")[0] in families
                ]
                self.withhold(lost, advice)
        shares = self.model.shares(self.model.parameters.values(self.params)).mean(axis=0)
        self.extras.update(classes=len(shares), shares=shares)
        if (smallest := shares.min() * self.n_subjects) < 1.5:
            warn(
                f"The smallest class holds {smallest:.1f} subjects, so its parameters describe one person at most. "
                "Use fewer classes.",
                IdentificationWarning,
            )
        super().check_fit()

    def summary_details(self) -> dict[str, Any]:
        return {"Classes": self.extras["classes"]}

    def summary_notes(self) -> list[str]:
        shares = ", ".join(f"{share:.3f}" for share in self.extras["shares"])
        return [f"Shares of the classes: {shares}."]

    def class_probabilities(self) -> pd.DataFrame:
        """Each subject's probability of being in each class, given all of that subject's choices."""
        return self.model.class_probabilities(self.params)

    def for_class(self, number: int) -> tuple[Any, pd.Series]:
        """The model without classes and one class's parameters in it, as for ``model.attractions(params)``.

        Parameters
        ----------
        number : int
            The class, from 1.
        """
        if number not in range(1, self.extras["classes"] + 1):
            raise ValueError(f"The classes are numbered 1 to {self.extras['classes']}, not {number!r}.")
        model, known = self.model.pooled, {**self.fixed, **dict(zip(self.param_names, self.params, strict=True))}
        values = model.parameters.from_values(self.model.components[number - 1].parameters.values(self.params))
        for j, slot in enumerate(model.parameters.free_slots):
            if slot.term is not None:
                values[j] = known[slot.name.replace(slot.parameter, f"{slot.parameter}({number})", 1)]
        return model, pd.Series(np.asarray(values), model.param_names)
