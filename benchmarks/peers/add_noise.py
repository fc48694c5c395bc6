"""Another library's Gaussian noise on each count, at ε = 1, δ = 1e-6. It prints the seconds taken.

python add_noise.py LIBRARY COUNTS.npy NOISY.npy
"""

import sys
import time

import numpy as np

EPSILON, DELTA = 1.0, 1e-6


def python_dp(counts):
    from pydp.algorithms.numerical_mechanisms import GaussianMechanism

    add_noise = GaussianMechanism(EPSILON, DELTA, 1.0).add_noise
    return counts.tolist(), lambda values: list(map(add_noise, values))


def opendp(counts):
    import opendp.prelude as dp

    dp.enable_features("contrib")
    # Its sampler for whole numbers is several times quicker than the one for floats.
    if (counts == np.rint(counts)).all():
        values, unit, atom = counts.astype(np.int64).tolist(), 1, dp.atom_domain(T="i64")
    else:
        values, unit, atom = counts.tolist(), 1.0, dp.atom_domain(T=float, nan=False)
    space = dp.vector_domain(atom), dp.l2_distance(T=type(unit))

    def measurement(scale):
        concentrated = dp.m.make_gaussian(*space, scale)
        return dp.c.make_fix_delta(dp.c.make_zCDP_to_approxDP(concentrated), DELTA)

    scale = dp.binary_search(lambda s: measurement(s).map(unit)[0] <= EPSILON, bounds=(1.0, 100.0))
    return values, measurement(scale)


def main():
    library, source, target = sys.argv[1:]
    counts = np.load(source)
    values, mechanism = {"OpenDP": opendp, "python-dp": python_dp}[library](counts.ravel())
    began = time.perf_counter()
    noisy = mechanism(values)
    print(time.perf_counter() - began)
    np.save(target, np.array(noisy, dtype=float).reshape(counts.shape))


if __name__ == "__main__":
    main()
