"""Synthetic choices of any size, with normal terms x0, x1, ... and known coefficients."""

import numpy as np
import pandas as pd


def choices(
    requests: int, alternatives: int, terms: int, seed: int = 0, first: int = 0
) -> pd.DataFrame:
    random = np.random.default_rng(seed)
    x = random.normal(size=(terms, requests * alternatives))
    felt = (np.linspace(-0.6, 0.6, terms) @ x + random.gumbel(size=x.shape[1])).reshape(
        requests, -1
    )
    rank = (-felt).argsort(axis=1).argsort(axis=1).ravel() + 1
    return pd.DataFrame(x.T, columns=[f"x{term}" for term in range(terms)]).assign(
        request=np.repeat(first + np.arange(requests), alternatives),
        alternative=np.tile(1 + np.arange(alternatives), requests),
        chosen=(rank == 1).astype(int),
        rank=rank,
    )


def formula(terms: int) -> str:
    return " + ".join(f"x{term}" for term in range(terms))
