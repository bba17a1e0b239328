"""A volume's encodings against plain sums over its voxels."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import random_complex
from hypothesis import given, settings
from hypothesis import strategies as st

from mrstat.data.trajectory import Trajectory
from mrstat.data.voxels import Voxels
from mrstat.encoding.volume.encoding import by_image, by_voxel
from mrstat.encoding.volume.filter import volume_filter
from mrstat.encoding.volume.model import encoding_of
from mrstat.solver.unmeasured import Unmeasured

READOUTS, COILS, RANK = 30, 2, 3
GRIDS = st.tuples(st.integers(2, 13), st.integers(8, 13), st.integers(8, 35))


def drawn_path(rng, grid, spokes):
    kz, ky = (rng.integers(-(n // 2), n - n // 2, (READOUTS, 1)).astype(float) for n in grid[:2])
    kx = np.arange(grid[2])[None] - grid[2] // 2.0
    if spokes:
        turned = kx * np.exp(1j * rng.uniform(0, np.pi, (READOUTS, 1))) * min(grid[1:]) / grid[2]
        kx, ky = turned.real, turned.imag
    return Trajectory(kx, ky, np.zeros((1, grid[2])), kz)


def summed(voxels, path, basis, coils, values):
    """The samples, and the adjoint of those."""
    pairs = zip((path.kx, path.ky, path.kz), (voxels.x, voxels.y, voxels.z), strict=True)
    waves = np.exp(-2j * np.pi * sum(k[..., None] * place for k, place in pairs))
    samples = np.einsum("nk,niv,vc,vk->nci", basis, waves, coils, values, optimize=True)
    back = np.einsum("nk,niv,vc,nci->vk", basis, waves, coils, samples.conj(), optimize=True)
    return samples, back.conj()


@pytest.mark.parametrize("spokes", [False, True])
@settings(max_examples=8, deadline=None, derandomize=True)
@given(grid=st.tuples(st.integers(2, 7), st.integers(8, 13), st.integers(8, 20)))
def test_samples_adjoint_and_normal_are_those_of_the_sum(spokes, grid):
    rng = np.random.default_rng(grid)
    voxels = Voxels(rng.random((grid[0] * grid[1], grid[2])) < 0.7, planes=grid[0])
    path, basis = drawn_path(rng, grid, spokes), random_complex(rng, READOUTS, RANK)
    coils, values = (random_complex(rng, len(voxels), n) for n in (COILS, RANK))
    expected, back = summed(voxels, path, basis, coils, values)
    encoding, ones = encoding_of(voxels, coils, basis, path), [np.ones((1, grid[2]))]
    samples = np.empty(expected.shape, np.complex64)
    encoding.forward([by_image(voxels, values)], ones, samples)
    adjoint = encoding.adjoint(expected.astype(np.complex64, order="C"), [RANK], ones)[0]
    normal = encoding.normal(basis, COILS)(by_image(voxels, values))
    for found, wanted in (
        (samples, expected),
        (by_voxel(voxels, adjoint), back),
        (by_voxel(voxels, normal), back),
    ):
        assert np.linalg.norm(found - wanted) < (3e-3 if spokes else 1e-5) * np.linalg.norm(wanted)


def drawn_voxels(rng, grid):
    """With a plane and a column that hold none."""
    mask = rng.random(grid) < 0.7
    mask[rng.integers(grid[0])] = mask[..., rng.integers(grid[2])] = False
    return Voxels(mask.reshape(-1, grid[2]), planes=grid[0])


@settings(max_examples=8, deadline=None, derandomize=True)
@given(grid=GRIDS, count=st.integers(1, 3), is_real=st.booleans())
def test_normal_of_lines_is_that_of_the_sum_with_gaps_and_in_the_first_coils(grid, count, is_real):
    rng = np.random.default_rng(grid)
    voxels, path = drawn_voxels(rng, grid), drawn_path(rng, grid, False)
    basis = random_complex(rng, READOUTS, RANK)
    basis = basis.real + 0j if is_real else basis
    coils, values = (random_complex(rng, len(voxels), n) for n in (3, RANK))
    _, wanted = summed(voxels, path, basis, coils[:, :count], values)
    found = encoding_of(voxels, coils, basis, path).normal(basis, count)(by_image(voxels, values))
    assert np.linalg.norm(found - by_image(voxels, wanted)) < 1e-5 * np.linalg.norm(wanted)


@settings(max_examples=12, deadline=None, derandomize=True)
@given(grid=GRIDS, count=st.integers(1, 3))
def test_a_filter_multiplies_each_frequency_by_its_gain(grid, count):
    rng = np.random.default_rng(grid)
    voxels, gains = drawn_voxels(rng, grid), rng.random((*grid[:2], 1))
    values, frame = random_complex(rng, len(voxels), count), voxels.frame()
    spectra = np.fft.fft2(voxels.image(values).reshape(*grid, count), axes=(0, 1))
    wanted = np.fft.ifft2(spectra * gains[..., None], axes=(0, 1)).reshape(*voxels.shape, count)
    volume_filter(voxels, gains).apply(images := frame.packed(values))
    # Packed, since lanes with no voxel must stay empty.
    np.testing.assert_allclose(images, frame.packed(voxels.pick(wanted)), atol=1e-5)


def test_only_what_lies_beyond_a_disc_is_unmeasured():
    voxels, k = Voxels.everywhere((16, 16)), np.arange(16.0) - 8
    raster = Trajectory(k[None], k[:, None], np.zeros((1, 16)))
    turned = k * np.exp(1j * np.pi * np.arange(16)[:, None] / 16)
    samples, frame = np.ones((16, 1, 16), np.complex64), voxels.frame()
    assert Unmeasured.of(raster, voxels, samples) is None
    disc = Unmeasured.of(replace(raster, kx=turned.real, ky=turned.imag), voxels, samples)
    stripes, checkerboard = (-1.0) ** voxels.row, (-1.0) ** (voxels.row + voxels.column)
    images = frame.packed((1 + stripes + checkerboard + 0j)[:, None])
    disc.outside.apply(images)
    np.testing.assert_allclose(frame.unpacked_complex(images)[:, 0], checkerboard, atol=1e-5)
