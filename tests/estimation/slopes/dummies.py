"""Simulated panels, and the models with varying slopes written out as dummies."""

import re

import numpy as np
import pandas as pd
from scipy import linalg, sparse
from scipy.optimize import linprog

TRENDS = "o^year + d^year + pair[year]"


def panel(seed=0, places=6, years=6, size=2.0, share=0.9):
    """Shuffled rows with gaps, text ids and years far from zero."""
    rng = np.random.default_rng(seed)
    o, d, t = np.indices((places, places, years)).reshape(3, -1)
    pair = o * places + d
    x, z, v, shock = rng.normal(size=(4, len(o)))
    level, trend = rng.normal(size=(2, places**2))
    index = size + level[pair] + 0.2 * trend[pair] * (t - years / 2) + 0.3 * x
    index += 0.3 * rng.normal(size=(places, years))[o, t]
    data = pd.DataFrame(
        {
            "o": [f"c{each}" for each in o],
            "d": [f"c{each}" for each in d],
            "pair": [f"p{each}" for each in pair],
            "both": np.minimum(o, d) * places + np.maximum(o, d),
            "year": 2005 + t,
            "x": x,
            "z": z,
            "v": v,
            "e": x + z + shock,
            "w": rng.integers(1, 4, len(o)).astype(float),
            "y": rng.poisson(np.exp(index)).astype(float),
            "size": np.exp(index + 0.3 * shock),
        }
    )
    return data.sample(frac=share, random_state=seed).reset_index(drop=True)


def dummies(data, effects):
    """Slopes' variables are expressions for `DataFrame.eval`."""
    blocks = []
    for term in effects.split(" + "):
        factor, brackets, inside = re.fullmatch(r"([^\[]+)(\[*)([^\]]*)\]*", term).groups()
        own = pd.get_dummies(data.groupby(re.split("[:^]", factor)).ngroup()).to_numpy(float)
        blocks += [own] * (brackets != "[[")
        for text in filter(None, inside.split(", ")):
            values = np.asarray(data.eval(text), float)
            blocks.append(own * values[:, None])
    if all("[[" in term for term in effects.split(" + ")):
        blocks.append(np.ones((len(data), 1)))
    return np.hstack(blocks)


def early(data):
    """With years counted from the first, dummies span the same and are well conditioned."""
    return data.assign(year=data["year"] - 2005)


def span(data, effects):
    return linalg.orth(dummies(early(data), effects), rcond=1e-10)


def separated_by_program(design, zero):
    """Maximise the number of zeros on which an index that is zero elsewhere reaches one."""
    design, size, count = sparse.csr_array(design), design.shape[1], int(zero.sum())
    solved = linprog(
        np.r_[np.zeros(size), -np.ones(count)],
        A_ub=sparse.hstack([-design[zero], sparse.eye_array(count)]),
        b_ub=np.zeros(count),
        A_eq=sparse.hstack([design[~zero], sparse.csr_array((len(zero) - count, count))]),
        b_eq=np.zeros(len(zero) - count),
        bounds=[(None, None)] * size + [(0, 1)] * count,
    )
    assert solved.success
    separated = np.zeros(len(zero), dtype=bool)
    separated[zero] = solved.x[size:] > 0.5
    return separated
