"""Our own filters and transforms, against those of SciPy and NumPy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from mrstat.compute import filters
from mrstat.compute.row_fft import fourier_sums, transformed, unitary_fft

QUICK = settings(derandomize=True, deadline=None, max_examples=60)
SIZES, SEEDS = st.integers(1, 40), st.integers(0, 2**16)
MODES = {"symmetric": "reflect", "wrap": "wrap", "constant": "constant"}


def random_complex(seed, *shape):
    return np.random.default_rng(seed).standard_normal((*shape, 2)).view(complex)[..., 0]


@QUICK
@given(SEEDS, SIZES, SIZES, st.floats(0.05, 12), st.sampled_from(list(MODES)), st.booleans())
def test_blurring_is_scipys(seed, rows, columns, width, edge, is_real):
    image = random_complex(seed, 2, rows, columns)
    image = image.real if is_real else image
    expected = ndimage.gaussian_filter(image, width, mode=MODES[edge], axes=(1, 2))
    assert np.allclose(filters.blurred(image, width, (1, 2), edge), expected, atol=1e-12)


@QUICK
@given(SEEDS, SIZES, SIZES, st.integers(0, 4))
def test_means_and_maxima_are_scipys(seed, rows, columns, reach):
    image = random_complex(seed, rows, columns).real
    assert np.allclose(filters.averaged(image), ndimage.uniform_filter(image, 3), atol=1e-12)
    largest = ndimage.maximum_filter1d(image, 2 * reach + 1)
    assert np.array_equal(filters.largest_near(image, reach), largest)


@QUICK
@given(SEEDS, SIZES, SIZES, st.floats(0.02, 0.7), st.integers(1, 3))
def test_masks_grow_and_fill_as_scipys(seed, rows, columns, share, steps):
    mask = np.random.default_rng(seed).random((rows, columns)) < share
    assert np.array_equal(filters.without_holes(mask), ndimage.binary_fill_holes(mask))
    grown = ndimage.binary_dilation(mask, iterations=steps)
    assert np.array_equal(filters.dilated(mask, steps), grown)


@QUICK
@given(SEEDS, SIZES, st.integers(1, 70), st.integers(1, 70))
def test_sums_in_turn_are_those_of_their_formula(seed, rows, length, count):
    values, factors = random_complex(seed, 2, length, rows).mT, random_complex(seed + 1, count)
    frequencies = np.random.default_rng(seed).integers(-99, 99, count)
    first = values @ np.exp(-2j * np.pi * np.outer(range(length), frequencies) / length) * factors
    sums = fourier_sums(length, frequencies, factors), fourier_sums(count, np.arange(count), 0.1)
    assert np.allclose(transformed(values, sums[0]), first, atol=1e-4)
    assert np.allclose(transformed(values, *sums), 0.1 * np.fft.fft(first), atol=1e-4)
    assert np.allclose(unitary_fft(values, True), np.fft.ifft(values, norm="ortho"), atol=1e-5)


def test_rows_of_another_length_are_refused():
    with pytest.raises(ValueError, match="over 8 points, not 9"):
        transformed(np.ones(9), fourier_sums(8, np.arange(8)))
