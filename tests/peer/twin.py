"""Plain versions of what the kernels and the data layer compute, written from the model's definition."""

import numpy as np
import pandas as pd
from scipy import special, stats

PANEL = {"subject": "subject", "period": "period"}
GROUPS = {**PANEL, "group": "group"}


def ghk(rows, uniforms, bias_adjust=False):
    """One subject's simulated log-likelihood. ``uniforms`` has a row for the effect, then one per choice."""
    effect, error, log_weight = special.ndtri(uniforms[0]), 0.0, 0.0
    for (index, sign, loading, carry, scale, _), u in zip(rows, uniforms[1:], strict=True):
        log_p = special.log_ndtr(sign * (index + loading * effect + carry * error) / scale)
        error = carry * error - sign * scale * special.ndtri_exp(np.log(u) + log_p)
        log_weight = log_weight + log_p
    weights = np.exp(log_weight - log_weight.max())
    adjustment = weights.var(ddof=1) / (2 * len(weights) * weights.mean() ** 2) if bias_adjust else 0
    return log_weight.max() + np.log(weights.mean()) + adjustment


def forward_filter(rows, n_effects=40, n_points=60, width=16.0):
    """One subject's log-likelihood on a fixed grid, with no factoring, tilting or sliding."""
    effects, effect_weights = special.roots_hermitenorm(n_effects)
    x, weights = special.roots_legendre(n_points)
    x, weights = width * (x + 1) / 2, width * weights / 2
    total, mass, error = 0.0, effect_weights[:, None] / np.sqrt(2 * np.pi), np.zeros((n_effects, 1))
    for index, sign, loading, carry, scale, _ in rows:
        new = sign * x - (index + loading * effects[:, None])
        density = np.exp(-(((new[:, :, None] - carry * error[:, None, :]) / scale) ** 2) / 2)
        mass, error = np.einsum("qkj,qj->qk", density, mass) * weights / (scale * np.sqrt(2 * np.pi)), new
        total, mass = total + np.log(mass.sum()), mass / mass.sum()
    return total


def covariance(times, rho, loadings, ar1_start="zero"):
    """Of effect plus error, at these numbers of periods since the error was zero, or long after that."""
    lag = np.asarray(times)[:, None] - np.arange(1 if ar1_start == "zero" else -500, max(times) + 1)
    moving_average = np.where(lag >= 0, float(rho) ** np.maximum(lag, 0), 0)
    loadings = np.broadcast_to(loadings, len(times))
    return moving_average @ moving_average.T + np.outer(loadings, loadings)


def orthant(index, choices, cov):
    """SciPy's probability of these choices."""
    sign = 2.0 * np.asarray(choices) - 1
    law = stats.multivariate_normal(cov=cov * np.outer(sign, sign), seed=0)
    # Older SciPy takes these only as attributes.
    law.abseps, law.releps = 1e-6, 0
    return law.cdf(sign * np.asarray(index))


def lags(data, discount=0.0):
    """Own and peer lags, row by row, for periods numbered 1, 2, ... and subjects who start in any of them."""
    records = list(data.itertuples())
    played = {(r.subject, r.period): r for r in records}
    rows = []
    for r in records:
        mine = [other for other in records if other.subject == r.subject]
        stays = len({other.group for other in mine}) == 1
        own, peers, weight = 0.0, 0.0, 0.0
        for s in range(1, r.period - min(other.period for other in mine) + 2):
            weight += discount ** (s - 1)
            if r.period - s < min(other.period for other in mine):
                continue
            then = played.get((r.subject, r.period - s))
            group = then.group if then else r.group if stays else None
            others = [o.y for o in records if (o.group, o.period) == (group, r.period - s) and o.subject != r.subject]
            others = [y for y in others if not np.isnan(y)]
            own += discount ** (s - 1) * (then is not None and then.y == 1)
            peers += discount ** (s - 1) * (np.mean(others) if others else 0)
        rows.append((own, peers / weight))
    return pd.DataFrame(rows, index=data.index, columns=["own_lag", "peer_lag"])


def with_holes(data, seed=0, share=0.1):
    """Some rows removed, and some choices missing."""
    rng = np.random.default_rng(seed)
    return data.assign(y=data["y"].where(rng.random(len(data)) > share))[rng.random(len(data)) > share]
