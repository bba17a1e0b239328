"""Single kernels: against the machine's limits, against blochsim, and as a model for many ranks."""

import importlib.util
import os
import re
import tempfile
import time
from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np
from common import table

from mrstat import Pulse, Sequence
from mrstat.compute import simd
from mrstat.compute.arrays import Real
from mrstat.compute.building.builder import dispatcher
from mrstat.compute.compiling import kernel
from mrstat.compute.parallel import thread_count, threaded_each
from mrstat.compute.queue import queued
from mrstat.compute.simd import filled, store
from mrstat.data.trajectory import Trajectory
from mrstat.data.voxels import Voxels
from mrstat.encoding.cartesian import column_kernels
from mrstat.encoding.cartesian.columns import ColumnEncoding
from mrstat.encoding.exact.model import ExactModel
from mrstat.encoding.volume import lines
from mrstat.physics.echoes import simulate_echoes
from mrstat.physics.flip_angles import sine_squared_lobes
from mrstat.physics.signal_table import SignalTable
from mrstat.physics.spins.bloch import balanced_train
from mrstat.physics.tissue import LIMITS, Tissue
from mrstat.solver.linear import band_kernels

RNG = np.random.default_rng(0)
HEAD = Voxels(np.hypot(*((np.mgrid[:224, :224] - 112) / [[[101]], [[83]]])) < 1)
IN_VIVO = Sequence.of(
    sine_squared_lobes(224, 8), tr=7.6e-3, te=3.8e-3, ti=0.02, pulse=Pulse.shaped(0.76e-3)
)
LINES = np.arange(1792) % 224 - 112


def best_time(work: Callable[[], object], repeats: int = 5) -> float:
    times = []
    for _ in range(repeats + 1):  # the first may compile
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times[1:])


def tissues(count: int) -> Tissue:
    return Tissue.of(RNG.uniform(0.3, 3, count), RNG.uniform(0.03, 0.3, count))


@kernel
def _multiply_add(out: Real, count: int, chains: int) -> None:
    """AVX-512 needs 8 `chains` to hide its latency, and AVX2 has registers for only 6."""
    one = filled(out, 0.999)
    a, b, c, d, e, f, g, h = one, one * 2, one * 3, one * 4, one * 5, one * 6, one * 7, one * 8
    for _ in range(count * (chains == 8)):
        a, b, c, d = a * one + one, b * one + one, c * one + one, d * one + one
        e, f, g, h = e * one + one, f * one + one, g * one + one, h * one + one
    store(out, (0,), g + h)
    for _ in range(count * (chains == 6)):
        a, b, c = a * one + one, b * one + one, c * one + one
        d, e, f = d * one + one, e * one + one, f * one + one
    store(out, (1,), a + b + c + d + e + f)


def _arithmetic_rate(chains: int, count: int = 10**7) -> float:
    """FLOP/s on all threads."""
    sinks = simd.zeros((thread_count(), 2), np.float32)
    seconds = best_time(lambda: threaded_each(lambda out: _multiply_add(out, count, chains), sinks))
    return 2 * chains * count * sinks[:, 0].size / seconds


def against_limits() -> str:
    with tempfile.TemporaryDirectory() as empty, mock.patch.dict(os.environ):
        # Kernels on disk have no assembly to read.
        os.environ.update(NUMBA_CACHE_DIR=empty, XDG_CACHE_HOME=empty)
        for each in column_kernels.encode, lines._encode, band_kernels.solve, balanced_train:
            each.entries.clear()
        return _against_limits()


def _slab_rate(rank: int = 16, coils: int = 8) -> float:
    """FLOP/s for a slab of a head at 1 mm, whose central lines are read more often."""
    (planes, rows), count = (168, 224), 43200
    inside = np.hypot(*(np.mgrid[:planes, :rows] / [[[planes]], [[rows]]] - 0.5)) < 0.5
    voxels = Voxels(np.repeat(inside.reshape(-1, 1), 16, axis=1), planes=planes)
    k = RNG.random((count, 1)) ** 0.8 / 2 * np.exp(2j * np.pi * RNG.random((count, 1)))
    kx, ky, kz = np.arange(16)[None] - 8, k.real * (rows - 2), k.imag * (planes - 2)
    basis, fields = RNG.random((count, rank)) + 0j, np.ones((len(voxels), coils))
    encoding = lines.LineEncoding(voxels, fields, basis, Trajectory(kx, ky, 0 * kx, kz))
    images = simd.zeros((rank, len(voxels.frame()), 2), np.float32)
    images[:] = 1
    product, points = encoding.normal(basis, coils), planes * rows
    one_way = 16 * (5 * points * np.log2(points) + 4 * count) + 6 * len(voxels)
    return float(2 * rank * coils * one_way / best_time(lambda: product(images)))


def _against_limits() -> str:
    flops = max(map(_arithmetic_rate, (6, 8)))

    rank, count = 16, len(HEAD)
    columns = ColumnEncoding(
        HEAD, np.ones((count, 1), complex), RNG.random((1792, rank)) + 0j, LINES
    )
    packed = columns.packed(RNG.random((count, 3, rank), np.float32).__getitem__, 3)
    frame = HEAD.frame()
    weights = frame.packed(np.ones((count, 3), np.complex64))
    per_column = 2 * rank * (5 * 224 * np.log2(224) + 4 * 1792)
    normal = (np.unique(HEAD.column).size * per_column + 24 * rank * count) / best_time(
        lambda: columns.normal(packed, weights, 1), 30
    )

    factors = simd.zeros((4 * len(frame), 20), np.float32)
    factors[:] = 0.01
    right, out = simd.zeros((2, len(factors)), np.float32)
    none = simd.zeros((0, len(factors)), np.float32)
    fixed = 4 * frame.starts, factors, none, (True, True), right, out, none

    def solve() -> None:
        queued(lambda queue: band_kernels.solve(queue, *fixed), frame.order)

    parts = np.split(factors, 4 * frame.starts[1:-1])
    bandwidth = factors.nbytes / best_time(lambda: threaded_each(np.max, parts), 30)
    # The way back finds a block in the second cache, so each factor is counted once.
    traffic = factors.nbytes / best_time(solve, 30)
    nodes = tissues(2048)
    bloch = (
        2048
        * 12
        * 1792
        * 176
        / best_time(lambda: simulate_echoes(IN_VIVO, nodes, dtype=np.float32))
    )
    measured = (
        ("Phase encoding, A^H A", column_kernels.encode, normal, flops, "GFLOP/s"),
        ("Phase and slice encoding, A^H A", lines._encode, _slab_rate(), flops, "GFLOP/s"),
        ("Banded solve", band_kernels.solve, traffic, bandwidth, "GB/s"),
        ("Bloch trains, with their set-up", balanced_train, bloch, flops, "GFLOP/s"),
    )
    rows: list[list[object]] = [
        [
            name,
            *(f"{x / 1e9:.0f} {unit}" for x in (rate, limit)),
            f"{rate / limit:.0%}",
            _vectorised(code),
        ]
        for name, code, rate, limit, unit in measured
    ]
    return table(["Kernel", "Reached", "Measured limit", "Share", "Vector arithmetic"], rows)


def _vectorised(compiled: Any) -> str:
    """Read from x86 assembly, for the kinds of arguments of its last call."""
    numba_kernel = dispatcher(compiled)
    assembly = numba_kernel.inspect_asm(numba_kernel.signatures[-1])
    kinds = re.findall(r"\bv?(?:add|sub|mul|fn?m(?:add|sub)\d+)([ps])[sd]\b", assembly)
    return f"{kinds.count('p')} of {len(kinds)} instructions" if kinds else "not x86"


def against_blochsim() -> str:
    """Both give signals and their T1 and T2 derivatives in single precision."""
    if not importlib.util.find_spec("blochsim"):
        return "not run: install the extra `benchmark`"
    import torch
    from blochsim.simulators import MRFSimulator

    torch.set_num_threads(thread_count())
    degrees, tissue, free = np.linspace(1, 90, 1120), tissues(26000), ("t1", "t2")
    ours = Sequence.of(np.radians(degrees), tr=0.01, te=0, ti=0.025, spoiled=True)
    theirs = MRFSimulator(
        flip=torch.tensor(degrees, dtype=torch.float32), TR=10.0, TI=25.0, states=32
    )
    t1, t2 = (torch.tensor(1e3 * tissue.values(name), dtype=torch.float32) for name in free)
    signal = theirs.jacobian(("T1", "T2"), T1=t1[:64], T2=t2[:64])[0].abs().numpy()
    expected = np.abs(simulate_echoes(ours, tissue[:64], states=32)[:, 0])
    difference = np.linalg.norm(signal - expected) / np.linalg.norm(expected)
    start = time.perf_counter()
    theirs.jacobian(("T1", "T2"), T1=t1, T2=t2)
    reference = time.perf_counter() - start

    def tabulated() -> Real:
        found = SignalTable.build(ours, {**LIMITS, "b1": (1, 1), "b0": (0, 0)}).truncated(1e-4)
        coefficients = found.coefficients(tissue, free).reshape(-1, found.rank)
        echoes, basis = np.empty((len(coefficients), 1120), np.float32), found.basis.real.T.copy()
        parts = np.array_split(np.arange(len(echoes)), 16)
        threaded_each(
            lambda at: np.matmul(
                coefficients[at[0] : at[-1] + 1], basis, out=echoes[at[0] : at[-1] + 1]
            ),
            parts,
        )
        return echoes

    direct = best_time(lambda: simulate_echoes(ours, tissue, free, dtype=np.float32, states=32), 2)
    ratios = f"{reference / direct:.1f}x / {reference / best_time(tabulated, 2):.0f}x"
    return f"{ratios} (blochsim {reference:.1f} s; signals differ by {difference:.0e})"


def many_ranks(bandwidth: float = 10e9, latency: float = 2e-6) -> str:
    """A model of one exact product J^H J v: measured arithmetic, and an assumed network."""
    kx, part = np.arange(224)[None] - 112, HEAD.shares(100)[50]
    model = ExactModel(
        IN_VIVO, Trajectory(kx, LINES[:, None], kx * 1e-5), part, np.ones((len(part), 1)), 1e9
    )
    jacobian, weights = (
        model.at(tissues(len(part)), ("t1", "t2", "b1")),
        np.ones((len(part), 4), complex),
    )
    blocks = min(thread_count(), len(part.column_runs(1)))
    per_voxel = (
        best_time(lambda: jacobian.adjoint(jacobian.forward(weights)), 3) * blocks / len(part)
    )
    message, rows = 1792 * 224 * 16, []
    for ranks in (1, 2, 10, 40, 64, 120, 240):
        shares = [len(voxels) for voxels in HEAD.shares(ranks)]
        reduction = (
            2 * message / bandwidth * (1 - 1 / len(shares)) + 2 * np.log2(len(shares)) * latency
        )
        seconds = float(per_voxel * max(shares) + reduction)
        rows.append([ranks, len(shares), seconds, per_voxel * len(HEAD) / seconds])
    return table(["Ranks", "With work", "Seconds per product", "Speed-up"], rows)
