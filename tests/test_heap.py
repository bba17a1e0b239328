"""The heap's set-up, in processes of their own, since it cannot be undone."""

import subprocess
import sys
from argparse import Namespace

import pytest

from mrstat import heap
from mrstat.cli.main import _memory_for

FAULTS = """
import resource, sys
import numpy as np
from mrstat import heap

heap.keep_freed_memory()
heap.fetch_memory(int(sys.argv[1])).join()
before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
arrays = [np.ones(2**17) for _ in range(40)]
print(resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before)
"""
RESIDENT = """
from pathlib import Path
import numpy as np
from mrstat import heap

heap.keep_freed_memory()
arrays = [np.ones(4 * heap.MOST_BYTES, bool)]
for step in arrays.clear, heap.give_back, print:
    print(Path("/proc/self/statm").read_text().split()[1])
    step()
"""


@pytest.mark.skipif(not heap._glibc(), reason="needs glibc")
def test_arrays_come_from_the_memory_that_was_fetched():
    fresh, fetched = (
        int(subprocess.check_output([sys.executable, "-c", FAULTS, str(size)]))
        for size in (0, 64 * 2**20)
    )
    assert fetched < fresh / 2


@pytest.mark.skipif(not heap._glibc(), reason="needs glibc")
def test_a_large_array_stays_in_the_heap_until_it_is_given_back():
    pages = subprocess.check_output([sys.executable, "-c", RESIDENT], text=True).split()
    full, freed, given_back = map(int, pages)
    assert freed > 0.9 * full
    assert given_back < full / 2


def test_memory_is_fetched_for_a_scan_by_its_size_and_only_on_an_idle_core(tmp_path, monkeypatch):
    (tmp_path / "scan.h5").write_bytes(bytes(1000))
    recon = Namespace(command="recon", scan=[tmp_path / "scan.h5"])
    monkeypatch.setenv("MRSTAT_THREADS", "2")
    assert _memory_for(recon) == 3000
    assert _memory_for(Namespace(command="recon", scan=[tmp_path / "absent.h5"])) == 0
    assert _memory_for(Namespace(command="serve")) == heap.MOST_BYTES
    assert _memory_for(Namespace(command="info")) == 0
    for name, value in ("PMI_SIZE", "2"), ("MRSTAT_THREADS", "1"):
        with monkeypatch.context() as patch:
            patch.setenv(name, value)
            assert _memory_for(recon) == 0
