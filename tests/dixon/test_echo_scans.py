"""Several echoes for each pulse, from scans that are summed here voxel by voxel."""

from dataclasses import dataclass
from functools import cached_property

import ismrmrd
import numpy as np
import pytest
from helpers import random_complex, save

import mrstat
from mrstat.physics.flip_angles import sine_squared_lobes
from mrstat.physics.sequence import Preparation, Sequence, Spoiler
from mrstat.scan import acquisition, header_xml

SIZE, TR, TI, DWELL, MEGAHERTZ = 24, 0.014, 0.02, 3e-5, 127.73
LIVER = {-3.8: 0.088, -3.4: 0.7, -2.6: 0.12, -1.95: 0.006, -0.5: 0.039, 0.6: 0.047}
# Water's T1 and T2, fat's share, and water's T2*.
PARTS = np.array([[1.2, 0.06, 0, 0.035], [0.8, 0.05, 0.2, 0.02], [1, 0.08, 0.6, 0.03]])


@dataclass(frozen=True)
class Echoes:
    """A disc of three bands, over which B0 ranges by 300 Hz."""

    te: tuple = (0.002, 0.0035, 0.005, 0.0065)
    bipolar: bool = False
    peaks: tuple = tuple(LIVER.items())
    fat: float = 1
    radial: bool = False
    plain: bool = False
    """With one flip angle and no inversion, and read once it has settled."""

    @cached_property
    def truth(self):
        y, x = (np.mgrid[:SIZE, :SIZE] - SIZE // 2) / SIZE
        band = np.where(np.hypot(x, y) < 0.43, np.digitize(y, [-0.12, 0.12]), -1)
        t1, t2, ff, t2star = np.moveaxis(PARTS[band], -1, 0)
        found = {"t1": t1, "t2": t2, "ff": ff * self.fat, "t2star": t2star, "x": x, "y": y}
        return found | {"b0": 340 * x + 60 * y**2 + 10, "band": band}

    @property
    def flips(self):
        return np.full(8 * SIZE, 0.15) if self.plain else 0.03 + sine_squared_lobes(SIZE, 8)

    def path(self, pulse):
        """(sample, 2) kx and ky in cycles per field of view."""
        k = np.arange(SIZE) - SIZE // 2
        if self.radial:
            return np.outer(k, [np.cos(1.9416 * pulse), np.sin(1.9416 * pulse)])
        return np.column_stack([k, 0 * k + pulse % SIZE - SIZE // 2])

    def lines(self):
        own = {name: each[self.truth["band"] >= 0] for name, each in self.truth.items()}
        ones, rng = np.ones(self.flips.size), np.random.default_rng(0)
        first = () if self.plain else (Preparation(0, TI),)
        times = TR * ones, self.te[0] * ones, ones > 0
        train = Sequence(self.flips, 0 * ones, *times, preparations=first, spoiler=Spoiler())
        water, fat = mrstat.signals(train, own["t1"], own["t2"]), mrstat.signals(train, 0.39, 0.08)
        coils = np.exp(np.outer([1 + 1j, -1, 1j], own["x"]) + np.outer([0, 1j, 1], own["y"]))
        dephasing = 1 / own["t2star"] - 1 / own["t2"] + 2j * np.pi * own["b0"]

        def noisy(line):
            return line + 2e-3 * random_complex(rng, 3, SIZE)

        for _ in range(16):
            yield acquisition(noisy(0), 0, DWELL, ismrmrd.ACQ_IS_NOISE_MEASUREMENT)
        for pulse, echo in np.ndindex(ones.size, len(self.te)):
            back, path = self.bipolar and echo % 2, self.path(pulse)
            time = self.te[echo] + (np.arange(SIZE) - SIZE // 2)[:, None] * DWELL * (1 - 2 * back)
            peaks = sum(n * np.exp(-2j * np.pi * ppm * MEGAHERTZ * time) for ppm, n in self.peaks)
            spins = (1 - own["ff"]) * water[:, pulse] * np.exp((self.te[0] - time) / own["t2"])
            spins = spins + own["ff"] * fat[pulse] * np.exp((self.te[0] - time) / 0.08) * peaks
            spins *= np.exp(-time * dephasing + 1j * back * (0.3 + 0.5 * own["x"]))
            samples = noisy(coils @ (spins * np.exp(-2j * np.pi * path @ [own["x"], own["y"]])).T)
            flag = ismrmrd.ACQ_IS_REVERSE if back else 0
            flag = ismrmrd.ACQ_IS_DUMMYSCAN_DATA if self.plain and pulse < 7 * SIZE else flag
            number = 1 + pulse * len(self.te) + echo
            line = acquisition(samples[:, :: 1 - 2 * back], number, DWELL, flag)
            if self.radial:
                line.resize(SIZE, 3, 2)
                line.data[:], line.traj[:] = samples, path / SIZE
            line.idx.kspace_encode_step_1, line.idx.contrast = pulse % SIZE, echo
            yield line

    def save(self, path, change=list):
        space = {
            "matrixSize": {"x": SIZE, "y": SIZE, "z": 1},
            "fieldOfView_mm": {"x": 240, "y": 240, "z": 5},
        }
        limits = {
            "kspace_encoding_step_1": {"minimum": 0, "maximum": SIZE - 1, "center": SIZE // 2},
            "contrast": {"minimum": 0, "maximum": len(self.te) - 1, "center": 0},
        }
        encoding = {"encodedSpace": space, "reconSpace": space, "encodingLimits": limits}
        train = {"TR": TR * 1e3, "TE": [1e3 * each for each in self.te], "sequence_type": "FISP"}
        train |= {"flipAngle_deg": list(np.degrees(self.flips))}
        pulse = {"rf_duration_ms": 0.02, "rf_time_bandwidth": 1e-3}
        xml = header_xml(
            "echoes",
            3,
            3.0,
            encoding=encoding | ({"trajectory": "radial"} if self.radial else {}),
            sequenceParameters=train | ({} if self.plain else {"TI": TI * 1e3}),
            userParameters={
                "userParameterDouble": [{"name": k, "value": v} for k, v in pulse.items()]
            },
        )
        return save(path, xml, change(list(self.lines())))

    def errors(self, maps):
        """The worst band's median: in points, in Hz, and otherwise in per cent."""
        found = {}
        for name in {"t1", "t2", "t2star", "ff", "b0"} & maps.images.keys():
            unit = {"ff": 0.01, "b0": 1}.get(name, self.truth[name] / 100)
            error = (maps.images[name] - self.truth[name]) / unit
            found[name] = max(abs(np.median(error[self.truth["band"] == n])) for n in range(3))
        return found


def fitted(scan, folder, **options):
    result = mrstat.reconstruct(scan.save(folder / "scan.h5"), **{"b1": "nominal"} | options)
    return result, {finding["code"] for finding in result.record["findings"]}


@pytest.mark.parametrize("scan", [Echoes(), Echoes(bipolar=True), Echoes(radial=True)])
def test_a_headers_contrasts_give_water_fat_and_fields(scan, tmp_path):
    result, _ = fitted(scan, tmp_path)
    maps, limits = result.maps[0], {"t1": 2, "t2": 4, "t2star": 4, "ff": 1, "b0": 1}
    errors = scan.errors(maps)
    assert errors.keys() == limits.keys() and all(errors[n] < limits[n] for n in limits), errors
    assert np.nanmax(np.abs(maps.images["ff"] - scan.truth["ff"])[scan.truth["band"] >= 0]) < 0.3
    assert result.verdict == "good", result.warnings
    eddy = result.record["slices"][0]["echoes"]["backwards_phase_deg"]
    assert np.radians(eddy) == pytest.approx(np.array([0.3, 0.5]) * scan.bipolar, abs=0.02)


def test_the_spectrum_is_a_setting(tmp_path):
    scan = Echoes(peaks=((-3.4, 1),))
    right, _ = fitted(scan, tmp_path, settings={"initialise.fat_spectrum": "-3.4:1"})
    assert (
        scan.errors(right.maps[0])["ff"] < 1 < scan.errors(fitted(scan, tmp_path)[0].maps[0])["ff"]
    )


def test_two_echoes_of_a_plain_gradient_echo_give_only_b0(tmp_path):
    scan = Echoes(te=(0.002, 0.0043), fat=0, plain=True)
    result, codes = fitted(scan, tmp_path, b1=None)
    errors = scan.errors(result.maps[0])
    assert errors.keys() == {"b0"} and errors["b0"] < 1 and "two_echoes" in codes


def test_echoes_that_are_all_in_phase_give_no_fat_fraction(tmp_path):
    cycle = 1 / (3.4 * MEGAHERTZ)
    scan = Echoes(te=(cycle, 2 * cycle, 3 * cycle), fat=0)
    result, codes = fitted(scan, tmp_path)
    assert "fat_not_separated" in codes and "ff" not in result.maps[0].images


def shifted(lines):
    for line in lines:
        line.idx.kspace_encode_step_1 = (line.idx.kspace_encode_step_1 + line.idx.contrast) % SIZE
    return lines


@pytest.mark.parametrize(
    ("change", "cause"),
    [(shifted, "as in EPI"), (lambda lines: lines[:50] + lines[51:], "missing")],
)
def test_echoes_that_do_not_belong_together_are_refused(change, cause, tmp_path):
    with pytest.raises(mrstat.InputError, match=cause):
        mrstat.reconstruct(Echoes().save(tmp_path / "scan.h5", change))
