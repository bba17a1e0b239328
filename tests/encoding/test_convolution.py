"""The kernels that mix images and rows, against their formulas."""

import numpy as np
from helpers import random_complex, relative
from hypothesis import given
from hypothesis import strategies as st

from mrstat.data.trajectory import Trajectory
from mrstat.data.voxels import Voxels
from mrstat.encoding.gridded.convolution import Convolution
from mrstat.encoding.gridded.nufft import SubspaceNufft
from mrstat.encoding.gridded.toeplitz import _leading_axes
from mrstat.encoding.mixture import with_mixture

SEEDS, SIZES = st.integers(0, 1000), st.integers(1, 40)


def some_voxels(rng, rows, columns):
    """Away from the first row and column where there is room, with whole blocks left empty."""
    mask = rng.random((rows, columns)) < 0.6
    mask[: rows // 4] = mask[:, : columns // 8] = mask[:, 6:38] = False
    mask[-1, -1] = True
    return Voxels(mask)


def convolved(convolution, voxels, values):
    frame = voxels.frame()
    convolution.apply(images := frame.packed(values))
    assert not images.transpose(0, 3, 1, 2)[frame.slots < 0].any()
    return frame.unpacked_complex(images)


@given(SEEDS, SIZES, st.integers(1, 60), st.integers(1, 4))
def test_gains_filter_each_image_as_numpy_does(seed, rows, columns, count):
    rng = np.random.default_rng(seed)
    voxels, gains = some_voxels(rng, rows, columns), rng.uniform(0.5, 2, (rows, columns))
    values = random_complex(rng, len(voxels), count)
    spectra = np.fft.fft2(voxels.image(values), axes=(0, 1)) * gains[..., None]
    expected = voxels.pick(np.fft.ifft2(spectra, axes=(0, 1)))
    assert relative(convolved(Convolution.by_gains(voxels, gains), voxels, values), expected) < 1e-5


@given(SEEDS, SIZES, st.integers(1, 60), st.integers(1, 5))
def test_leading_images_in_a_mask_go_there_and_back(seed, rows, columns, count):
    rng, shape = np.random.default_rng(seed), (rows, columns)
    voxels, basis = some_voxels(rng, *shape), random_complex(rng, 40, 5)
    ky, kx = (rng.uniform(-size / 2, size / 2, (40, 9)) for size in shape)
    waves = np.exp(-2j * np.pi * (ky[..., None] * voxels.y + kx[..., None] * voxels.x))
    values, leading = random_complex(rng, len(voxels), count), basis[:, :count]
    samples = np.einsum("nk,vk,niv->ni", leading, values, waves)
    expected = np.einsum("nk,ni,niv->vk", leading.conj(), samples, waves.conj())
    transform = SubspaceNufft(basis, Trajectory(kx, ky, np.zeros((1, 1))), shape)
    convolution, rank = transform.convolution(voxels, count)
    assert rank == count
    assert relative(convolved(convolution, voxels, values), expected) < 2e-3


def test_a_smooth_basis_is_convolved_through_its_few_distinct_products():
    rng, shape = np.random.default_rng(0), (12, 12)
    voxels, basis = (
        Voxels.everywhere(shape),
        np.cos(np.outer(np.linspace(0, np.pi, 200), range(20))),
    )
    ky, kx = rng.uniform(-6, 6, (2, 200, 9))
    products = (basis[:, :, None] * basis[:, None]).reshape(200, -1).T
    assert _leading_axes(products).shape == (400, 64)  # they are 39 cosines
    transform = SubspaceNufft(basis, Trajectory(kx, ky, np.zeros((1, 1))), shape)
    images = random_complex(rng, 20, *shape)
    waves = np.exp(-2j * np.pi * (ky[..., None] * voxels.y + kx[..., None] * voxels.x))
    samples = np.einsum("nk,vk,niv->ni", basis, voxels.pick(images.transpose(1, 2, 0)), waves)
    expected = voxels.image(np.einsum("nk,ni,niv->vk", basis, samples, waves.conj()))
    assert relative(transform.normal(images), expected.transpose(2, 0, 1)) < 2e-3


@given(SEEDS, st.integers(5, 40), st.sampled_from([np.float32, np.float64, np.complex128]))
def test_a_mixture_is_what_density_and_relaxation_cannot_make(seed, length, dtype):
    values = random_complex(np.random.default_rng(seed), 6, 5, length)
    values = (values if dtype is np.complex128 else values.real).astype(dtype)
    rows, partners = values[:, :4], values[:, 4]
    widened = with_mixture(rows, partners, ("t1", "t2", "b1"))
    assert widened.dtype == dtype and np.array_equal(widened[:, :4], rows)
    for own, partner, new in zip(rows, partners, widened[:, 4], strict=True):
        known, wanted, found = (np.hstack([x.real, x.imag]) for x in (own[:3], partner, new))
        expected = wanted - np.linalg.lstsq(known.T, wanted)[0] @ known
        assert np.allclose(found, expected, atol=1e-3)
