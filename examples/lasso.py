"""Choose predictors by the lasso, and see why the same rows cannot also test them.

The data are simulated: 400 rows, and 2,000 columns of which only the first three matter.
"""

import numpy as np

import xglm

rng = np.random.default_rng(1)
x = rng.normal(size=(400, 2000))
y = x[:, :3] @ [1.0, -0.7, 0.5] + rng.normal(size=400)


def choose(rows):
    path = xglm.fit_path(x[rows], y[rows], folds=10, seed=0)
    return np.flatnonzero(path.best().coef[1:])


def report(title, columns, rows):
    significant = xglm.fit(x[rows], y[rows], columns=columns).p_values[1:] < 0.05
    real, noise = significant[columns < 3], significant[columns >= 3]
    print(
        f"{title}: p < 0.05 for {real.sum()} of {real.size} real columns, and {noise.sum()} of {noise.size} of noise."
    )


first, second = slice(0, 200), slice(200, 400)
kept = choose(first)
print(f"The lasso keeps {kept.size} columns. Its own fit has no p-values, since it chose them by looking at y.")

# The columns of noise were kept because they happen to fit these rows, so here they look like discoveries.
report("Tested on the rows that chose them", kept, first)

# The other rows had no part in the choice, so there about one in twenty does.
report("Tested on the other rows", kept, second)
