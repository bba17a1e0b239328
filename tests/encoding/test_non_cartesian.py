"""Radial and spiral scans, and the two baselines: fingerprinting and L-BFGS."""

import nibabel
import numpy as np
import peers
import pypulseq as pp
import pytest
from helpers import load, read_series, renumbered, run, save
from slices import first_slice, segments

import mrstat
from mrstat import InputError, Sequence
from mrstat.data.header import Header
from mrstat.physics.flip_angles import sine_squared_lobes
from mrstat.reading.pulseq.reader import read_pulseq
from mrstat.simulation.accuracy import percentage_errors
from mrstat.simulation.paths import radial


@pytest.fixture(scope="module", params=["radial", "spiral"])
def scanned(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("paths") / "scan.h5"
    options = {"size": 32, "coils": 3, "snr": 300, "b1_swing": 0, "trajectory": request.param}
    scan, truth = mrstat.simulate("tubes", **options)
    scan.save(path)
    return path, truth


def holds(maps, truth):
    errors = percentage_errors(maps, truth)
    return errors["t1"] < 1 and errors["t2"] < 2 and errors["pd"] < 2


@pytest.mark.parametrize("unit", [1, 32], ids=["half", "steps"])
def test_either_unit_of_the_trajectory(scanned, tmp_path, unit):
    xml, lines = load(scanned[0])
    for line in lines[32:]:
        line.traj[:] *= unit
    result = mrstat.reconstruct(save(tmp_path / "scan.h5", xml, lines), b1="nominal")
    assert holds(result.maps[0], scanned[1]) and not result.warnings


def assembled(path):
    """The trajectory as the fit would get it, and the warnings."""
    kspace, warnings = first_slice(path)
    return np.stack([kspace.trajectory.kx, kspace.trajectory.ky], -1), " ".join(warnings)


@pytest.mark.parametrize("first", [1, 0.01], ids=["whole", "short first readout"])
@pytest.mark.parametrize("reach", [0.5, 0.707], ids=["edge", "corners"])
@pytest.mark.parametrize(
    ("unit", "said"),
    [
        (1, ""),
        (32, ""),
        (2, "-1 to 1"),
        (2 * np.pi, "radians"),
        (32 / 0.224, "1/m"),
        (2 * np.pi * 32 / 0.224, "rad/m"),
    ],
)
def test_usual_units_of_the_trajectory(scanned, tmp_path, unit, said, reach, first):
    xml, lines = load(scanned[0])
    paths = np.array([line.traj for line in lines[32:]])
    paths *= reach / np.abs(paths).max()
    paths[0] *= first
    for line, path in zip(lines[32:], paths, strict=True):
        line.traj[:] = unit * path
    found, warnings = assembled(save(tmp_path / "scan.h5", xml, lines))
    np.testing.assert_allclose(found, 32 * paths, atol=1e-4)
    assert said in warnings if said else not warnings


def test_trajectory_that_fills_no_matrix_is_said_or_refused(scanned, tmp_path):
    xml, lines = load(scanned[0])
    for line in lines[32:]:
        line.traj[:] *= 0.5
    assert "unit is uncertain" in assembled(save(tmp_path / "scan.h5", xml, lines))[1]
    for line in lines[32:]:
        line.traj[:] += 0.5
    with pytest.raises(InputError, match="never negative"):
        assembled(save(tmp_path / "scan.h5", xml, lines))


@pytest.mark.parametrize("pieces", [2, 3])
def test_segments_are_joined_by_their_trajectory(scanned, tmp_path, pieces):
    xml, lines = load(scanned[0])
    cut = [piece for line in lines[32:] for piece in segments(line, pieces)]
    found, warnings = assembled(save(tmp_path / "scan.h5", xml, renumbered(lines[:32] + cut)))
    np.testing.assert_array_equal(found, assembled(scanned[0])[0])
    assert f"{pieces} segments" in warnings


def test_inline(scanned, tmp_path):
    xml, lines = load(scanned[0])
    with peers.serving(tmp_path) as port:
        reply = peers.exchange(port, peers.sized(3, xml), peers.data(lines), peers.CLOSE)
    assert np.nanmean(np.abs(reply.values(1) / 1e3 / scanned[1].images["t1"] - 1)) < 0.01


def test_missing_or_absurd_trajectory_is_refused(scanned, tmp_path):
    xml, lines = load(scanned[0])
    for factor, cause in ((1e4, "outside the matrix"), (0, "no valid trajectory")):
        lines[32].traj[:] *= factor
        with pytest.raises(InputError, match=cause):
            mrstat.reconstruct(save(tmp_path / "scan.h5", xml, lines), b1="nominal")


def test_exact_model():
    scan, truth = mrstat.simulate(
        "tubes", size=20, coils=1, snr=1e3, b1_swing=0, trajectory="spiral"
    )
    assert holds(
        mrstat.reconstruct(scan, b1="nominal", settings={"fit.model": "exact"}).maps[0], truth
    )


def test_b1_is_fitted():
    scan, truth = mrstat.simulate("tubes", size=40, coils=1, snr=300, trajectory="radial")
    assert percentage_errors(mrstat.reconstruct(scan).maps[0], truth)["b1"] < 2


def test_trajectory_from_a_pulseq_file(tmp_path):
    size, pulses = 24, 192
    paths, echo = radial(size, pulses)
    sequence, count = pp.Sequence(), paths.shape[1]
    lobe = pp.make_trapezoid("x", flat_area=count / 0.224, flat_time=count * 1e-4)
    before = -(echo + 0.5) / 0.224 - lobe.amplitude * lobe.rise_time / 2
    prephase, rewind = (
        pp.make_trapezoid("x", area=a, duration=4e-3) for a in (before, -before - lobe.area)
    )
    for n, flip in enumerate(0.05 + sine_squared_lobes(size, 8)):
        phase, angle = np.pi * (n % 2), np.arctan2(*paths[n, -1, ::-1])
        adc = pp.make_adc(count, dwell=1e-4, delay=lobe.rise_time, phase_offset=phase)
        sequence.add_block(pp.make_block_pulse(flip, duration=1e-4, phase_offset=phase))
        for events in ([prephase], [lobe, adc], [rewind]):
            sequence.add_block(*pp.rotate(*events, angle=angle, axis="z"))
    sequence.set_definition("FOV", [0.224, 0.224, 0.005])
    sequence.write(str(tmp_path / "radial.seq"))
    scan = mrstat.simulate("tubes", size=size, trajectory="radial")[0]
    plan = read_pulseq(tmp_path / "radial.seq", print, Header(next(scan.messages()).xml))
    np.testing.assert_allclose([line.course()[0] * 0.224 for line in plan.lines], paths, atol=0.01)

    options = {"size": size, "coils": 1, "snr": np.inf, "b1_swing": 0, "trajectory": "radial"}
    scan, truth = mrstat.simulate("tubes", sequence=plan.sequence, **options)
    header, *lines = scan.messages()
    for line in lines:
        line.traj[:] = 0
    path = save(tmp_path / "scan.h5", header.xml.replace(b"other", b"cartesian"), lines)
    maps = mrstat.reconstruct(path, sequence=tmp_path / "radial.seq", b1="nominal").maps[0]
    assert holds(maps, truth)


def test_off_resonance_during_a_spiral(tmp_path):
    sequence = Sequence.of(sine_squared_lobes(24, 8), tr=0.012, te=0.002, ti=0.02, spoiled=True)
    options = {"size": 24, "coils": 1, "snr": 1e3, "b1_swing": 0, "trajectory": "spiral"}
    scan, truth = mrstat.simulate("tubes", sequence=sequence, b0_swing=50, **options)
    affine = np.diag([-224 / 24, -224 / 24, 5, 1])
    affine[:2, 3] = 112
    nibabel.save(nibabel.Nifti1Image(truth.images["b0"].T[..., None], affine), tmp_path / "b0.nii")
    assert holds(mrstat.reconstruct(scan, b1="nominal", b0=tmp_path / "b0.nii").maps[0], truth)


def test_fingerprinting_suits_radial_and_spiral(scanned):
    result = mrstat.reconstruct(scanned[0], pipeline="mrf")
    inside = scanned[1].images["pd"] > 0
    for name, limit in (("t1", 0.05), ("t2", 0.16)):
        assert (
            np.median(np.abs(result.maps[0].images[name] / scanned[1].images[name] - 1)[inside])
            < limit
        )
    steps = np.log(result.maps[0].images["t1"][inside] / 0.1) / np.log(1.04)
    np.testing.assert_allclose(steps, steps.round(), atol=1e-6)


def test_fingerprinting_warns_on_cartesian_data(tubes_file, tmp_path, capsys):
    assert run("recon", tubes_file, "--pipeline", "mrf", "-o", tmp_path) == 0
    assert "biased" in capsys.readouterr().err and set(read_series(tmp_path)) == {"T1", "T2", "PD"}


def test_lbfgs_descends_but_more_slowly_than_gauss_newton(tubes):
    def costs(solver):
        settings = {"fit.solver": solver, "fit.prior": 0, "fit.iterations": 8}
        fit = mrstat.reconstruct(tubes[0], b1="nominal", settings=settings).record["slices"][0][
            "fit"
        ]
        return [step["cost"] for step in fit["iterations"]]

    slow = costs("lbfgs")
    assert np.all(np.diff(slow) < 0) and costs("gauss-newton")[-1] < slow[-1] < slow[0] / 3
