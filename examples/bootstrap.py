"""One fit with its summary, then 10,000 bootstrap fits in one call.

The data are the 23 space shuttle flights before Challenger for which the O-rings were recovered: the
launch temperature, and how many of the six field-joint O-rings showed thermal distress. They come from the
Presidential Commission's report of 1986, a work of the US government, as tabulated by Dalal, Fowlkes and
Hoadley (1989), Journal of the American Statistical Association 84, 945-957.
"""

import time
import warnings

import numpy as np

import xglm

fahrenheit = [66, 70, 69, 68, 67, 72, 73, 70, 57, 63, 70, 78, 67, 53, 67, 75, 70, 81, 76, 79, 75, 76, 58]
distressed = [0, 1, 0, 0, 0, 0, 0, 0, 1, 1, 1, 0, 0, 2, 0, 0, 0, 0, 0, 0, 2, 0, 1]

flights = {"fahrenheit": fahrenheit}  # A dict or a frame names the predictors.
fit = xglm.fit(flights, distressed, "binomial", trials=6)
print(fit.summary())

# A resample is a set of frequencies: how often each flight was drawn. Each row of them is a fit.
draws = np.random.default_rng(0).multinomial(23, np.full(23, 1 / 23), size=10_000)
began = time.perf_counter()
with warnings.catch_warnings():
    warnings.simplefilter("ignore", xglm.FitWarning)  # A few resamples are separated; the summary counts them.
    resamples = xglm.fit(flights, distressed, "binomial", trials=6, frequencies=draws)
print(f"\nThe bootstrap took {time.perf_counter() - began:.2f} s.\n")
print(resamples.summary())

low, high = np.percentile(resamples.predict([53])[resamples.converged], [2.5, 97.5])
print(f"\nChance of distress in one O-ring at 53 F: {fit.predict([53])[0]:.2f} (95% from {low:.2f} to {high:.2f})")
