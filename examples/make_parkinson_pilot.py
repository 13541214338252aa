"""Makes parkinson-pilot.csv: 144 synthetic patients with the Parkinson paper's correlations.

    python examples/make_parkinson_pilot.py > examples/parkinson-pilot.csv

The paper's pilot data are not public. The scales, skews and gaps here are illustrative. Values
are swapped within columns until the pairwise correlations are those of the paper's Table 1.
"""

import numpy as np
from scipy import stats

PATIENTS = 144
NAMES = ["gender", "age", "hoehn_yahr", "bdi", "moca", "pdq8"]
GAPS = [0, 0, 6, 14, 40, 50]
TABLE_1 = [
    [0.0792, 0.0180, -0.1218, -0.0376, -0.0807],
    [0.2266, -0.0513, -0.4766, -0.1415],
    [0.3250, -0.6435, 0.3318],
    [-0.2689, 0.6402],
    [0.0419],
]


def columns(rng):
    """Each variable's values, in a random order, with NaN for a gap."""
    shapes = [
        lambda p: 1.0 * (p > 0.4),
        lambda p: stats.norm.ppf(p, 67, 9).round(),
        lambda p: np.array([1, 1.5, 2, 2.5, 3, 4])[np.searchsorted([0.1, 0.2, 0.55, 0.7, 0.9], p)],
        lambda p: stats.gamma.ppf(p, 3, scale=3.8).round(),
        lambda p: 30 - stats.gamma.ppf(p, 2.5, scale=2).round(),
        lambda p: 3.125 * (32 * stats.beta.ppf(p, 2, 4.5)).round(),
    ]
    made = []
    for shape, gaps in zip(shapes, GAPS, strict=True):
        seen = PATIENTS - gaps
        made.append(rng.permutation([*shape((np.arange(seen) + 0.5) / seen), *[np.nan] * gaps]))
    return np.array(made)


def correlations(x):
    """Above the diagonal, by rows, from the patients who have both values."""
    seen, values = 1.0 * ~np.isnan(x), np.nan_to_num(x)
    count, sums = seen @ seen.T, values @ seen.T
    spread = values**2 @ seen.T - sums**2 / count
    r = (values @ values.T - sums * sums.T / count) / np.sqrt(spread * spread.T)
    return r[np.triu_indices(len(x), 1)]


def make(seed=1):
    rng, wanted = np.random.default_rng(seed), np.concatenate(TABLE_1)
    x = columns(rng)
    errors = correlations(x) - wanted
    while np.abs(errors).max() > 0.002:
        column, pair = x[rng.integers(len(x))], rng.integers(PATIENTS, size=2)
        column[pair] = column[pair[::-1]]
        after = correlations(x) - wanted
        if after @ after < errors @ errors - 1e-12:
            errors = after
        else:
            column[pair] = column[pair[::-1]]
    lines = [",".join(["patient_id", *NAMES])]
    for number, (gender, *values) in enumerate(x.T, start=1):
        cells = ["" if np.isnan(value) else f"{value:g}" for value in values]
        lines.append(",".join([f"synthetic-{number:03}", "male" if gender else "female", *cells]))
    return "\n".join(lines)


if __name__ == "__main__":
    print(make())
