"""Another library's mean and median of a sliding hour, released anew at every step.

python describe_amounts.py LIBRARY HOURS.npz RESULTS.npy

An event is in 60 releases, which together cost ε = 1, δ = 1e-6. Each statistic gets all of that.
"""

import math
import sys

import numpy as np

EPSILON, DELTA, RELEASES = 1.0, 1e-6, 60
LOW, HIGH = 0.0, 200.0


def python_dp():
    from pydp.algorithms.laplacian import BoundedMean, Median

    # It has no accountant. This is the Gaussian limit of composing ε-DP releases, at 1/μ = 4.2247.
    epsilon = 1 / 4.2247 / math.sqrt(RELEASES)

    def release(algorithm):
        settings = {"lower_bound": LOW, "upper_bound": HIGH, "dtype": "float"}
        return lambda amounts: algorithm(epsilon, **settings).quick_result(amounts.tolist())

    return release(BoundedMean), release(Median)


def opendp():
    import opendp.prelude as dp

    dp.enable_features("contrib")

    def calibrated(make):
        def fits(scale):
            composed = dp.c.make_composition([make(scale)] * RELEASES)
            approximate = dp.c.make_fix_delta(dp.c.make_zCDP_to_approxDP(composed), DELTA)
            return approximate.map(1)[0] <= EPSILON

        return make(dp.binary_search(fits, bounds=(1.0, 1e4)))

    # Its own mean needs a public number of events. This one centres whole cents, as privconv does.
    half, middle = round(50 * (HIGH - LOW)), (LOW + HIGH) / 2
    cents = dp.vector_domain(dp.atom_domain(bounds=(-half, half), T="i64")), dp.symmetric_distance()

    def sum_and_count(scale):
        total = cents >> dp.t.then_sum() >> dp.m.then_gaussian(scale * half)
        count = cents >> dp.t.then_count() >> dp.m.then_gaussian(scale * 3**0.25)
        return dp.c.make_composition([total, count])

    def quantile(scale):
        domain = dp.vector_domain(dp.atom_domain(T=float, nan=False))
        candidates = np.linspace(LOW, HIGH, 2001).tolist()
        measure = dp.zero_concentrated_divergence()
        return dp.m.make_private_quantile(
            domain, dp.symmetric_distance(), measure, candidates, 0.5, scale
        )

    moments, median = calibrated(sum_and_count), calibrated(quantile)

    def mean(amounts):
        total, count = moments(np.rint(100 * (amounts - middle)).astype(np.int64))
        return np.clip(middle + total / 100 / max(count, 1), LOW, HIGH)

    return mean, median


def main():
    library, source, target = sys.argv[1:]
    saved = np.load(source)
    amounts, statistics = saved["amounts"], {"OpenDP": opendp, "python-dp": python_dp}[library]()
    hours = [amounts[first:stop] for first, stop in saved["hours"]]
    np.save(target, [[statistic(hour) for hour in hours] for statistic in statistics])


if __name__ == "__main__":
    main()
