"""The helper of a first run."""

import json
import subprocess
import sys

SIGNATURES = """
import json, sys
from mrstat.encoding.cartesian import readouts
from mrstat.solver import band_kernels, chain_rule, prior
{work}
kernels = {{name: each for module in (readouts, band_kernels, chain_rule, prior)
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
