"""An automatic fit does not depend on the order of the rows, the origin or the units."""

import numpy as np
from helpers import noisy_wave, probes
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import fem_fit as ff


@settings(derandomize=True, database=None, deadline=None, max_examples=8)
@given(
    seed=st.integers(0, 1000),
    count=st.integers(30, 150),
    metre=st.floats(-6, 6).map(lambda power: 10**power),
    origin=st.tuples(st.floats(-1e4, 1e4), st.floats(-1e4, 1e4)),
    unit=st.floats(-9, 9).map(lambda power: 10**power),
    level=st.floats(-1e4, 1e4),
)
def test_rows_shifts_and_units(seed, count, metre, origin, unit, level):
    points, values = noisy_wave(count, seed=seed)
    order = np.random.default_rng(seed).permutation(count)
    plain = ff.fit(ff.Values(points, values))
    moved = ff.fit(ff.Values(metre * (points[order] + origin), unit * (values[order] + level)))
    assert_allclose(moved(metre * (probes() + origin)) / unit - level, plain(probes()), atol=1e-6)
    assert_allclose(moved.residuals / unit, plain.residuals[order], atol=1e-6)
