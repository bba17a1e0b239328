"""Fat fraction and T2* of the abdomen, beside a plain Dixon fit of the same samples."""

import tempfile
from pathlib import Path

import numpy as np
from common import Played, fill_in, table
from ismrmrd import ACQ_IS_NOISE_MEASUREMENT

import mrstat
from experiments.paper import Paper
from mrstat.physics.fat import Spectrum
from mrstat.reading.pulseq.reader import read_pulseq
from mrstat.reading.raw import read_raw
from mrstat.simulation.abdomen import ORGANS

SIZE, COILS, SNR = 128, 8, 20
RATES = np.arange(0.5, 300, 0.5)  # 1/s of R2*
TITLES = ["Organ"] + [
    f"{name}: {kind}" for name in ("FF, %", "T2*, ms") for kind in ("true", "mrstat", "Dixon")
]


def run(paper: Paper) -> None:
    with tempfile.TemporaryDirectory() as folder:
        design, subject = f"--protocol body --matrix {SIZE}", f"--coils {COILS} --snr {SNR}"
        played = Played.made(Path(folder) / "body.h5", design, f"{subject} --phantom abdomen")
        truth = dict(np.load(played.scan.with_suffix(".truth.npz")))
        result = mrstat.reconstruct(played.scan, sequence=played.options[1])
        eddy = np.radians(result.record["slices"][0]["echoes"]["backwards_phase_deg"])
        fits = _plain_fits(played, np.nan_to_num(truth["b0"]), eddy)
    body = np.isfinite(truth["ff"])
    plain = min(fits, key=lambda fit: np.abs(fit["ff"] - truth["ff"])[body].mean())
    rows: list[list[object]] = []
    for organ in ORGANS:
        rows.append([organ.capitalize()])
        for name, unit in ("ff", 100), ("t2star", 1e3):
            true, *found = (
                unit * maps[name][truth[organ] == 1]
                for maps in (truth, result.maps[0].images, plain)
            )
            rows[-1] += [f"{true.mean():.1f}", *map(_summary, found)]
    fill_in(paper.page, "dixon", table(TITLES, rows))


def _summary(values: np.ndarray) -> str:
    if np.isnan(values).mean() > 0.5:
        return "blank"
    low, median, high = np.nanpercentile(values, [16, 50, 84])
    return f"{median:.1f} ± {(high - low) / 2:.1f}"


def _plain_fits(played: Played, b0: np.ndarray, eddy: np.ndarray) -> list[dict[str, np.ndarray]]:
    """One for each k-space, with one R2* for water and fat. B0 and the eddy phase are given."""
    sequence = read_pulseq(Path(played.options[1]), print).sequence
    times, (_, *lines) = sequence.echo_times, read_raw(played.scan, print)
    samples = np.array([n.data for n in lines if not n.is_flag_set(ACQ_IS_NOISE_MEASUREMENT)])
    samples = samples.reshape(-1, SIZE, times.size, COILS, samples.shape[2])
    samples[:, :, 1::2] = samples[:, :, 1::2, :, ::-1]
    axes, first = (1, 4), samples.shape[4] // 2 - SIZE // 2
    images = np.fft.fftshift(np.fft.ifftn(np.fft.ifftshift(samples, axes), axes=axes), axes)
    images = images[..., first : first + SIZE].transpose(
        0, 1, 4, 3, 2
    )  # (k-space, y, x, coil, echo)
    turned = np.outer(eddy[0] + eddy[1] * (np.arange(SIZE) / SIZE - 0.5), np.arange(times.size) % 2)
    images *= np.exp(2j * np.pi * b0[..., None] * times - 1j * turned)[:, :, None]
    species = np.column_stack([np.ones(times.size), Spectrum().course(times, sequence.tesla)])
    models = np.exp(-np.outer(RATES, times))[..., None] * species
    solvers, fits = np.linalg.pinv(models), []
    for own in images:
        echoes = np.linalg.svd(own, full_matrices=False)[2][:, :, 0]  # of the coils' best mixture
        explained = np.einsum("yxe,ref,yxf->yxr", echoes.conj(), models @ solvers, echoes).real
        best = explained.argmax(axis=2)
        water, fat = np.abs(np.einsum("yxse,yxe->syx", solvers[best], echoes))
        fits.append({"ff": fat / (water + fat), "t2star": 1 / RATES[best]})
    return fits
