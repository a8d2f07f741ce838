"""Small simulated data sets, and a dummy-variable regression to check fits against."""

import numpy as np
import pandas as pd
import statsmodels.api as sm

TWO_WAY = "y ~ x + z | o + d"
THREE_WAY = "y ~ x + z | o^t + d^t + o^d"


def pairs(seed=0, n=12, periods=1, keep=1.0, level=1.0):
    """Overdispersed counts with coefficients -0.8 on x and 0.3 on z."""
    rng = np.random.default_rng(seed)
    o, d, t = np.indices((n, n, periods)).reshape(3, -1)
    origin, destination = rng.normal(size=(2, n, periods)) * 0.7
    x = rng.normal(size=len(o)) + 0.5 * origin[o, t]
    z = (rng.random(len(o)) < 0.4).astype(float)
    pair = rng.normal(size=(n, n))[o, d] * 0.4 * (periods > 1)
    mean = np.exp(level + origin[o, t] + destination[d, t] + pair - 0.8 * x + 0.3 * z)
    frame = pd.DataFrame({"o": o, "d": d, "t": t, "x": x, "z": z})
    frame["y"] = rng.poisson(mean * rng.gamma(4, 1 / 4, len(o))).astype(float)
    frame["w"] = rng.uniform(0.5, 2, len(o))
    frame["g"] = rng.integers(7, size=len(o))
    return frame[rng.random(len(o)) < keep].reset_index(drop=True)


def instrumented(seed=0, n=400, strength=1.0):
    """Two endogenous regressors with coefficients 1 and -0.5, and three instruments."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(n, 4)), columns=["x", "z1", "z2", "z3"])
    frame["f"], frame["g"] = rng.integers(8, size=n), rng.integers(30, size=n)
    frame["w"] = rng.uniform(0.5, 2, n)
    shock = rng.normal(size=n) * (1 + 0.5 * frame.z1.abs())
    frame["a"] = strength * (frame.z1 + 0.5 * frame.z3) + 0.6 * shock + rng.normal(size=n)
    frame["b"] = strength * (frame.z2 - 0.3 * frame.z1) - 0.4 * shock + rng.normal(size=n)
    frame["y"] = frame.a - 0.5 * frame.b + 0.2 * frame.x + 0.3 * frame.f + shock
    return frame


def dummies(frame, *effects):
    """Independent dummy columns for effects such as "o" and "o^t", or else a constant."""
    blocks = [np.ones((len(frame), 1))]
    for effect in effects:
        codes = frame.groupby(effect.split("^")).ngroup().to_numpy()
        blocks.append(np.eye(codes.max() + 1)[codes])
    matrix = np.hstack(blocks)
    left, sizes, _ = np.linalg.svd(matrix, full_matrices=False)
    return left[:, sizes > 1e-9]


def glm(frame, terms, *effects, family=None, cov_type="nonrobust", cov_kwds=None, **options):
    """statsmodels' GLM with every effect as dummies. The terms come first."""
    design = np.hstack([frame[terms].to_numpy(float), dummies(frame, *effects)])
    model = sm.GLM(frame["y"].to_numpy(), design, family or sm.families.Poisson(), **options)
    return model.fit(tol=1e-13, maxiter=500, cov_type=cov_type, cov_kwds=cov_kwds)
