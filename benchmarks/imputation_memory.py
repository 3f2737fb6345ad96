"""The peak memory of a fit on many imputations, beside that of the frames alone. Linux only.

python imputation_memory.py --rows 30000 --imputations 50 --covariates 20
"""

import argparse
import resource
import time

import numpy as np
import pandas as pd

from crsstat import crs


def peak_gb():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=30_000)
    parser.add_argument("--imputations", type=int, default=50)
    parser.add_argument("--covariates", type=int, default=20)
    given = parser.parse_args()
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(given.rows, given.covariates))).add_prefix("x")
    data["t"] = rng.integers(2, size=given.rows)
    data["y"] = rng.normal(data.x2 + 0.5 * data.t * (data.x0 > 0))
    gaps = rng.random(given.rows) < 0.2
    draws = rng.normal(size=(given.imputations, given.rows))
    frames = [data.assign(x1=data.x1.mask(gaps, drawn)).copy() for drawn in draws]
    before = peak_gb()
    start = time.perf_counter()
    fit = crs("y ~ . | t", frames)
    print(f"{fit.rules} in {time.perf_counter() - start:.0f} s")
    print(f"Peak {peak_gb():.2f} GB: {peak_gb() / before:.1f} times that with the frames alone")


if __name__ == "__main__":
    main()
