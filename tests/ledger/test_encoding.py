import json
import struct
import zlib
from contextlib import suppress
from dataclasses import asdict
from datetime import timedelta

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from privconv_plugin.errors import RefusalError
from privconv_plugin.ledger.encoding import decode_noise, decode_ticks, encode_noise, encode_ticks
from privconv_plugin.mechanisms.circular import CircularNoise
from privconv_plugin.mechanisms.stream_noise import StreamNoise

tables = st.integers(0, 63).flatmap(
    lambda bits: arrays(
        np.int64,
        array_shapes(min_dims=2, max_dims=2, min_side=0, max_side=9),
        elements=st.integers(-(2**bits), 2**bits - 1),
    )
)
doubles = st.floats(allow_nan=False, allow_infinity=False)
shapes = arrays(np.float64, st.integers(1, 20), elements=doubles)
restarts = st.none() | st.integers(1, 10**7).map(lambda seconds: timedelta(seconds=seconds))
kinds = st.sampled_from(["gaussian", "laplace"])


@given(tables)
@example(np.array([[-(2**63), 2**63 - 1, 0, -1]]))
@example(np.array([[127, -128], [128, -129]]))
def test_ticks_round_trip_whatever_their_layout_in_memory(ticks):
    for view in (ticks, ticks.T, ticks[:, ::2]):
        np.testing.assert_array_equal(decode_ticks(encode_ticks(view)), view, strict=True)


@given(tables)
def test_ticks_are_stored_as_documented(ticks):
    blob = encode_ticks(ticks)
    rows, columns, width = struct.unpack("<IIB", blob[:9])
    planes, count = zlib.decompress(blob[9:]), rows * columns
    codes = [int.from_bytes(planes[cell::count], "little") for cell in range(count)]
    assert (rows, columns, len(planes)) == (*ticks.shape, width * count)
    assert codes == [2 * tick if tick >= 0 else -2 * tick - 1 for tick in ticks.ravel().tolist()]


def test_no_flipped_bit_or_cut_goes_unnoticed():
    ticks = np.random.default_rng(0).integers(-5000, 5000, (3, 5))
    blob = encode_ticks(ticks)
    for length in range(len(blob)):
        with pytest.raises(RefusalError, match="damaged"):
            decode_ticks(blob[:length])
    for bit in range(8 * len(blob)):
        flipped = (int.from_bytes(blob) ^ (1 << bit)).to_bytes(len(blob))
        # Padding bits mean nothing.
        with suppress(RefusalError):
            np.testing.assert_array_equal(decode_ticks(flipped), ticks)


@given(
    st.builds(StreamNoise, shapes, doubles, doubles, doubles, restarts)
    | st.builds(CircularNoise, shapes, st.integers(1, 10**6), kinds, doubles, doubles)
)
def test_a_design_round_trips_exactly(noise):
    stored, blob = encode_noise(noise)
    decoded = decode_noise(json.loads(json.dumps(stored)), blob)
    assert type(decoded) is type(noise)
    np.testing.assert_equal(asdict(decoded), asdict(noise))
