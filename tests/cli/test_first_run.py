"""Compiled kernels: the helper of a first run, and what is kept on disk."""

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
    if getattr(each, "__module__", "") == module.__name__ and hasattr(each, "signatures")
    and not each.targetoptions.get("forceinline")}}
print(json.dumps({{name: sorted(map(str, each.signatures)) for name, each in kernels.items()}}))
"""


def signatures(work):
    command = [sys.executable, "-c", SIGNATURES.format(work=work)]
    return json.loads(subprocess.run(command, check=True, capture_output=True).stdout)


def test_it_compiles_the_solvers_kernels_just_as_a_fit_calls_them():
    ahead = signatures("from mrstat.warm.solver import compile_kernels; compile_kernels()")
    assert ahead == signatures("from mrstat.warm import rehearse; rehearse()")
    assert len(ahead) > 8 and all(ahead.values())


def test_a_kernel_on_disk_is_not_used_once_its_helper_has_changed(tmp_path):
    head = "from mrstat.compute.compiling import inlined, kernel\n"
    (tmp_path / "user.py").write_text(
        f"{head}from helper import factor\n@kernel\ndef scaled(x):\n    return x * factor()\n"
    )
    for factor in (2, 30):
        (tmp_path / "helper.py").write_text(f"{head}@inlined\ndef factor():\n    return {factor}\n")
        command = [sys.executable, "-c", "import user; print(user.scaled(1))"]
        done = subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
        assert int(done.stdout) == factor
