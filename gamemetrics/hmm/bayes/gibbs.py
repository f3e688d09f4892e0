"""Setting up and running the Gibbs sampler."""

import itertools
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from gamemetrics.core.data import columns as col
from gamemetrics.core.estimation.cells import Starts, solve
from gamemetrics.core.estimation.climbing import Search
from gamemetrics.core.estimation.estimate import Estimate
from gamemetrics.core.estimation.objective import Objective
from gamemetrics.core.exceptions import listing
from gamemetrics.core.parallel import replication_seed
from gamemetrics.core.parameters.declarations import unknown_parameter
from gamemetrics.core.typing import Array
from gamemetrics.hmm import _sampler, labels, limits
from gamemetrics.hmm.bayes.reacting import ReactingSampler
from gamemetrics.hmm.layout import Row
from gamemetrics.hmm.likelihood import ChainLikelihood

# Periods sampled between two returns to Python, which then moves the bar and notices Ctrl-C.
_PERIODS_AT_A_TIME = 1_000_000
# A mode further below the highest has too little mass to matter, and a chain caught in it would only bias the means.
_MINOR_MODE = 5.0


class Blocks:
    """The sampler's vector: every entry of the tables, once per cell, in blocks that each have a Dirichlet law.

    Attributes
    ----------
    names : each position's entry, with its cell.
    held : each position's known or fixed value, else NaN.
    profile, index : each history's profile, and the positions that make up each profile's table.
    free, mass : the positions of each block, and what they sum to.
    """

    def __init__(self, model: ChainLikelihood) -> None:
        if model.parameters.tied:
            raise ValueError("fit_bayes cannot apply tied=, because each row has a prior of its own. Use fit().")
        if model.keywords["bounds"]:
            raise ValueError("fit_bayes cannot apply bounds=. Leave them out and express the belief in priors=.")
        self.model, layout = model, model.layout
        self.profile = model.parameters.profiles()
        self.first = first = col.first_rows(self.profile)
        known = sorted(set(range(layout.width)) - set(layout.estimated))
        self.names, self.entry = [layout.names[i] for i in known], list(known)
        self.index = np.empty((len(first), layout.width), dtype=np.intp)
        self.index[:, known] = np.arange(len(known))
        blocks = []
        for row in layout.rows:
            codes, cells = self._cells_of(row)
            self.index[:, row.entries] = (
                len(self.names) + len(row.entries) * codes[first, None] + np.arange(len(row.entries))
            )
            for cell in cells:
                blocks.append(len(self.names) + np.arange(len(row.entries)))
                self.names += [layout.names[i] + cell for i in row.entries]
                self.entry += row.entries
        held = model.held()
        self.held, mass = self.vector(held), self.vector(model.free_mass(held))
        self.held[np.isnan(self.held) & (mass == 0)] = 0
        self.free = [block[np.isnan(self.held[block])] for block in blocks if np.isnan(self.held[block]).any()]
        self.mass = np.array([mass[block[0]] for block in self.free], dtype=float)

    def _cells_of(self, row: Row) -> tuple[Array, list[str]]:
        """Each history's cell for a row, and the cells' suffixes. Conjugacy needs whole rows to vary."""
        model, parameters = self.model, self.model.parameters
        names = [model.layout.names[i] for i in row.members]
        designs = model.designs(*names)
        if not designs:
            return np.zeros(model.panel.n_histories, dtype=np.intp), [""]
        if any(design.kind == "linear" for design in designs):
            raise ValueError(
                f"fit_bayes takes cells, not covariates, but {listing(names)} follow {designs[-1].text!r}. Use one "
                "categorical term or one full interaction, or use fit()."
            )
        if len(designs) > 1 or any(name in parameters.names for name in names):
            raise ValueError(
                f"fit_bayes needs {listing(names)} to vary together, because they share one Dirichlet prior. Give "
                "them the same formula in vary, or use fit()."
            )
        return designs[0].values, [f"[{cell}]" for cell in designs[0].names]

    def vector(self, tables: Array) -> Array:
        """The sampler's vector for each history's table."""
        vector = np.zeros(len(self.names))
        vector[self.index] = tables[self.first]
        return vector

    def prior(self, priors: Any) -> Array:
        """Each position's Dirichlet weight. A cell's entry overrides the entry, and that its family."""
        layout, entry = self.model.layout, np.array(self.entry)
        if priors is not None and not hasattr(priors, "items"):
            raise TypeError(f"priors takes a dict of Dirichlet weights, such as {{'P(EM->EM)': 9}}, not {priors!r}.")
        weights, free = np.ones(len(entry)), np.isnan(self.held)
        given: Mapping[Any, Any] = {} if priors is None else dict(priors.items())
        for key in sorted(given, key=lambda key: (key not in layout.positions, key not in layout.names)):
            value = given[key]
            if key in layout.positions:
                everywhere = key == "B" and np.isscalar(value)
                chosen = np.isin(entry, layout.traits if everywhere else layout.positions[key])
            else:
                chosen = np.array([key in pair for pair in zip(self.names, np.array(layout.names)[entry], strict=True)])
            if not chosen.any():
                raise unknown_parameter(key, np.array(self.names)[free].tolist(), "priors")
            if not (chosen := chosen & free).any():
                raise ValueError(f"priors: {key} is known or fixed in this model, so it has no prior. Leave it out.")
            if key in layout.positions and (isinstance(value, Mapping) or np.ndim(value)):
                tables = layout.read_table(key, value, "priors")
                if len(tables) != 1:
                    raise ValueError(
                        f"priors[{key!r}] holds {len(tables)} tables, but takes one for all cells. Set a cell's "
                        f"weights by name, such as {self.names[np.flatnonzero(chosen)[-1]]!r}."
                    )
                value = tables[0][entry[chosen] - layout.positions[key].min()]
            if np.asarray(value).dtype.kind not in "iuf" or (key not in layout.positions and np.ndim(value)):
                raise TypeError(f"priors[{key!r}] must be one number, not {value!r}. Give each entry its own weight.")
            weights[chosen] = value
            if not (np.isfinite(weights) & (weights > 0)).all():
                raise ValueError(f"priors[{key!r}] must be positive and finite; 1 everywhere is the uniform prior.")
        return weights

    def swaps(self, prior: Array) -> Array:
        """The exchanges of two states' labels that leave the posterior as it is, as orders of the vector."""
        layout, found = self.model.layout, []
        for pair, mask in itertools.product(layout.exchangeable, labels.subsets(self.model)):
            source = np.where(mask[self.first, None], self.index[:, layout.swap(*pair)], self.index)
            order = np.arange(len(self.names))
            order[self.index] = source
            alike = np.allclose(self.held[order], self.held, 0, 1e-12, equal_nan=True) and (prior[order] == prior).all()
            if alike and (order[self.index] == source).all():
                found.append(order)
        return np.array(found, dtype=np.intp).reshape(-1, len(self.names))

    def favoured(self, vector: Array, prior: Array) -> Array:
        """Of the labellings that the likelihood cannot tell apart, one that no exchange makes likelier a priori."""
        swaps, weights = self.swaps(np.ones(len(prior))), prior - 1
        while len(swaps):
            logs = np.log(np.maximum(vector, 1e-3))
            gains = (logs[swaps] - logs) @ weights
            if gains.max() < 1e-9:
                break
            vector = vector[swaps[np.argmax(gains)]]
        return vector


def _modes(estimate: Estimate, chains: int) -> list[Array]:
    """A mode for each chain: the highest, and then its close rivals in turn.

    Rivals in different cells change different parameters, so one chain can try several.
    """
    best = estimate.params
    modes = [best]
    for rival in estimate.rivals:
        if rival.value > estimate.value - _MINOR_MODE:
            changed = rival.params != best
            room = next((i for i in range(1, len(modes)) if (modes[i] == best)[changed].all()), None)
            if room is None:
                modes.append(rival.params)
            else:
                modes[room] = np.where(changed, rival.params, modes[room])
    return [modes[c % len(modes)] for c in range(chains)]


def _beginnings(blocks: Blocks, prior: Array, start: Array | None, chains: int, seed: int) -> tuple[list[Array], Array]:
    """Each chain's first vector, and the strategies that each draw's states are matched to."""
    model, layout = blocks.model, blocks.model.layout
    pivot, strategies = np.zeros((model.panel.n_histories, layout.width)), layout.traits
    # With two actions, matching any increasing sequence is sorting.
    pivot[:, strategies[:, 0]] = np.arange(layout.n_states)
    needs_pivot = strategies.shape[1] > 2 and bool(layout.exchangeable)
    if start is None or needs_pivot:
        tries = Starts(seed=seed) if start is None else Starts([start], 1)
        found = solve(Objective(model), tries, Search(rivals=start is None))
        modes = [blocks.favoured(blocks.vector(model.tables(params)), prior) for params in _modes(found, chains)]
        if needs_pivot:
            pivot[:, strategies] = modes[0][blocks.index[blocks.profile][:, strategies]]
    if start is not None:
        return [blocks.vector(model.tables(start))] * chains, blocks.vector(pivot)
    others = [blocks.vector(model.tables(params)) for params in model.starting_points(chains + 2, seed)[2:]]
    scattered = np.where(np.isnan(blocks.held), 0.85 * np.array(modes) + 0.15 * np.array(others), blocks.held)
    return list(scattered), blocks.vector(pivot)


@dataclass
class Sample:
    """What the chains leave: ``theta`` (chains x draws x positions), and means per panel row."""

    names: list[str]
    theta: Array
    loglike: Array
    index: Array
    profile: Array
    states: Array
    fitted: Array


def sample(
    model: ChainLikelihood,
    priors: Any,
    start: Array | None,
    settings: dict[str, int],
    n_jobs: int | None,
    progress: bool,
) -> tuple[Sample, dict[str, Any]]:
    """Run the chains. Also returns the weights of the prior and whether draws were relabelled."""
    from joblib import Parallel, delayed
    from tqdm.auto import tqdm

    blocks, (draws, burn, thin, seed) = Blocks(model), (settings[key] for key in ("draws", "burn", "thin", "seed"))
    limits.check_sampler(settings, len(blocks.names) + 1)
    prior = blocks.prior(priors)
    swaps = blocks.swaps(prior)
    starts, pivot = _beginnings(blocks, prior, start, settings["chains"], seed)
    free = np.array([i for block in blocks.free for i in block], dtype=np.intp)
    edges = np.cumsum([0, *map(len, blocks.free)], dtype=np.intp)
    structure = (*model.steps, blocks.profile, blocks.index, free, edges, blocks.mass, prior, swaps, pivot)
    theta, loglike = np.empty((len(starts), draws, len(prior))), np.empty((len(starts), draws))
    sweeps, stop = burn + draws * thin, threading.Event()
    at_a_time = int(np.clip(_PERIODS_AT_A_TIME // len(model.steps[1]), 1, 2000))

    def run(c: int, advance: Callable[[int], Any]) -> tuple[Array, Array]:
        generator = np.random.PCG64(replication_seed(seed, c))
        chain: _sampler.Sampler | ReactingSampler
        if model.situations is None:
            chain = _sampler.Sampler(*structure, starts[c], generator)
        else:
            chain = ReactingSampler(blocks, prior, swaps, pivot, starts[c], generator)
        for done in itertools.takewhile(lambda _: not stop.is_set(), range(0, sweeps, at_a_time)):
            slot, phase = np.divmod(np.arange(done, min(done + at_a_time, sweeps), dtype=np.intp) - burn, thin)
            chain.run(np.where((slot >= 0) & (phase == thin - 1), slot, -1), theta[c], loglike[c])
            advance(len(slot))
        if isinstance(chain, ReactingSampler):
            return chain.totals()
        return np.asarray(chain.visits)[model.step], np.asarray(chain.fitted)[model.step]

    states, fitted = (np.zeros((model.panel.n_rows, len(axis))) for axis in (model.states, model.actions))
    with tqdm(total=sweeps * len(starts), desc="Gibbs sampler", disable=not progress, leave=False) as bar:
        pool = Parallel(n_jobs=n_jobs, require="sharedmem", return_as="generator")
        try:
            for visits, strategies in pool(delayed(run)(c, bar.update) for c in range(len(starts))):
                states += visits
                fitted += strategies
        finally:
            # Only the main thread hears Ctrl-C.
            stop.set()
    result = Sample(
        blocks.names, theta, loglike, blocks.index, blocks.profile, states / loglike.size, fitted / loglike.size
    )
    return result, {"priors": {blocks.names[i]: float(prior[i]) for i in free}, "relabelled": bool(len(swaps))}
