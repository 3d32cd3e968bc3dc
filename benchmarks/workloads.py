"""The timed work. Each call prints one line of JSON."""

import json
import resource
import sys
import time

import numpy as np
from threadpoolctl import threadpool_limits


def timed(work, repeats=1):
    """The median time, and the last result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds)), result


def yardstick():
    matrix = np.random.default_rng(0).normal(size=(2000, 2000))
    matrix += matrix.T
    with threadpool_limits(1):
        return {"seconds": timed(lambda: np.linalg.eigh(matrix), 5)[0]}


def fit(name, size, method, repeats, version="observed"):
    import bdtr
    from bdtr.simulation import get_scenario

    scenario, options = get_scenario(name), {"method": method, "seed": 1, "progress": False}
    # A tiny fit first, so that imports and compilation are not timed.
    bdtr.fit(scenario.simulate(300, seed=0), scenario.study, draws=10, tune=10, **options)
    data = scenario.simulate(int(size), seed=1, complete=version == "complete")
    seconds, result = timed(lambda: bdtr.fit(data, scenario.study, **options), int(repeats))
    found = result.convergence
    return {
        "seconds": seconds,
        # Linux reports the peak in kilobytes.
        "gigabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9,
        "sampler": f"{found.divergences} divergences, R-hat {found.max_rhat:.3f}, "
        f"ESS {found.min_ess:.0f}"
        if found
        else "",
    }


if __name__ == "__main__":
    print(json.dumps({"yardstick": yardstick, "fit": fit}[sys.argv[1]](*sys.argv[2:])))
