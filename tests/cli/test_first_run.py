"""The helper of a first run, and what later runs are spared."""

import json
import subprocess
import sys
from types import SimpleNamespace

import pytest

from mrstat.warm import first_run

SIGNATURES = """
import json, sys
from mrstat.encoding.cartesian import column_kernels, readouts
from mrstat.solver import regularisation
from mrstat.solver.linear import band_kernels, chain_rule, smoothing
{work}
modules = readouts, column_kernels, band_kernels, chain_rule, regularisation, smoothing
kernels = {{name: each for module in modules
    for name, each in vars(module).items()
    if hasattr(each, "entries") and each.function.__module__ == module.__name__}}
print(json.dumps({{name: sorted(map(str, each.entries)) for name, each in kernels.items()}}))
"""


def signatures(work):
    command = [sys.executable, "-c", SIGNATURES.format(work=work)]
    return json.loads(subprocess.run(command, check=True, capture_output=True).stdout)


def test_it_compiles_the_solvers_kernels_just_as_a_fit_calls_them():
    ahead = signatures("from mrstat.warm.solver import compile_kernels; compile_kernels()")
    assert ahead == signatures("from mrstat.warm import rehearse; rehearse()")
    assert len(ahead) > 8 and all(ahead.values())


def test_a_run_that_finds_its_kernels_on_disk_does_not_import_numba():
    work = "import sys; from mrstat.warm import warm_up; warm_up(); print('numba' in sys.modules)"
    runs = [subprocess.check_output([sys.executable, "-c", work]) for _ in range(2)]
    assert runs[1].strip() == b"False"


def test_a_cartesian_slice_loads_no_part_of_scipy(tubes_file, tmp_path):
    parts = "scipy.fft", "scipy.linalg", "scipy.ndimage", "scipy.sparse", "scipy.special"
    work = "import sys; from mrstat.cli.main import main; main()\n"
    work += f"print(set({parts}) & set(sys.modules))"
    command = [sys.executable, "-c", work, "recon", tubes_file, "-o", tmp_path / "out", "-q"]
    runs = [subprocess.check_output([*command, "--overwrite"]) for _ in range(2)]  # Numba has some
    assert runs[1].strip() == b"set()" and (tmp_path / "out/run.json").exists()


@pytest.mark.parametrize("writable", [True, False])
def test_it_says_whether_the_kernels_can_be_kept(tmp_path, monkeypatch, caplog, writable):
    (tmp_path / "file").touch()
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "file/numba"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / ("folder" if writable else "file")))
    monkeypatch.setattr(first_run, "before_compiling", steps := [])
    first_run.watch_compiling(helped=False)
    with caplog.at_level("INFO", "mrstat"):
        steps.pop()()
    assert ("only once" in caplog.text) == writable
    assert (str(tmp_path / "file/numba") in caplog.text) != writable


def test_it_counts_the_kernels_now_and_then(monkeypatch, caplog):
    monkeypatch.setattr(first_run, "before_compiling", [])
    monkeypatch.setattr(first_run, "while_compiling", listeners := [])
    clock = SimpleNamespace(now=0)
    monkeypatch.setattr(first_run, "time", SimpleNamespace(monotonic=lambda: clock.now))
    first_run.watch_compiling(helped=False)
    with caplog.at_level("INFO", "mrstat"):
        for clock.now, name in (9, "first"), (10, "second"), (12, "_third"), (13, "fourth"):
            listeners[0](name)
    assert caplog.messages == ["Compiling: 2 done, now third"]
