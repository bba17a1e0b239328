"""The smooth B1 field under a spoiled train, whose echoes ripple with B1."""

import mrstat
from mrstat import Pulse, Sequence
from mrstat.physics.flip_angles import sine_squared_lobes
from mrstat.simulation.accuracy import percentage_errors


def b1_error(size, train, **options):
    sequence = Sequence.of(sine_squared_lobes(size, 8), tr=0.012, ti=0.02, spoiled=True, **train)
    scan, truth = mrstat.simulate(size=size, coils=1, oversampling=1, sequence=sequence, **options)
    return percentage_errors(mrstat.reconstruct(scan).maps[0], truth)["b1"]


def test_the_field_does_not_stop_in_a_false_minimum():
    assert b1_error(96, {"te": 0.005, "pulse": Pulse.shaped(1e-3)}, snr=40, b1_swing=0.2) < 1


def test_the_field_does_not_swing_about_its_minimum():
    assert b1_error(48, {"te": 0.004}, snr=200, b1_swing=0.25) < 0.3
