from dataclasses import replace

import numpy as np
import pytest
from helpers import run

from mrstat.physics.echoes import simulate_echoes
from mrstat.physics.fat import fat_tissue
from mrstat.physics.fat_correction import with_fat
from mrstat.physics.signal_table import SignalTable
from mrstat.physics.tissue import RELAXATION, Tissue
from mrstat.reading.pulseq.reader import read_pulseq

RANGES = {"t1": (0.2, 2), "t2": (0.04, 0.2), "b1": (0.8, 1.2), "b0": (0, 0), "pool": (0, 0)}


def test_it_gives_fat_its_echoes_and_leaves_the_brain_alone(tmp_path):
    design = "--protocol", "brain", "--matrix", 16, 16, 4, "--skip", 1, "--kspaces", 8
    assert run("sequence", *design, "-o", tmp_path / "a.seq") == 0
    sequence = read_pulseq(tmp_path / "a.seq", lambda _: None).sequence
    plain = with_fat(SignalTable.build(sequence, RANGES), sequence)
    fatty = replace(plain, spline=plain.spline.plus(plain.fat))
    fat, white = fat_tissue(sequence, 1.07), Tissue.of(0.95, 0.07, 1.07)
    true = simulate_echoes(sequence, fat)[0, 0]

    def unexplained(table):
        """By any density, and to first order by any T1 and T2."""
        rows = table.coefficients(fat.with_values("b0", 0), RELAXATION)[0] @ table.basis.T
        turned = true * np.vdot(rows[0], rows[0]) / np.vdot(rows[0], true)
        columns = np.vstack([rows, 1j * rows[:1]]).astype(complex).view(float).T
        left = np.linalg.lstsq(columns, turned.astype(complex).view(float))[1]
        return np.sqrt(left[0]) / np.linalg.norm(turned)

    assert unexplained(fatty) < unexplained(plain) / 5
    assert fatty.coefficients(white, ()) == pytest.approx(plain.coefficients(white, ()), abs=1e-4)
