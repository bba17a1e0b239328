"""The helper of a first run, and what later runs are spared."""

import json
import subprocess
import sys

SIGNATURES = """
import json, sys
from mrstat.encoding.cartesian import readouts
from mrstat.solver import prior
from mrstat.solver.linear import band_kernels, chain_rule, smoothing
{work}
kernels = {{name: each for module in (readouts, band_kernels, chain_rule, prior, smoothing)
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
