"""The echoes of one pulse, joined into one readout that has them side by side as further coils.

A header's echo times are only a claim, since the contrast counter may also count whole k-spaces.
The first two lines settle it.
"""

from collections.abc import Iterator

import numpy as np

from mrstat.data.messages import Protocol, Readout, changed
from mrstat.errors import InputError, Warn
from mrstat.findings import Doubt

_SAME = 0.01  # of a path's extent


class EchoJoiner:
    def __init__(self, protocol: Protocol, warn: Warn) -> None:
        self._protocol, self._warn = protocol, warn
        self._count = 1 + len(protocol.train.expected.later_echoes)
        self._lines: list[Readout] = []
        self._backwards: tuple[bool, ...] = ()

    def add(self, line: Readout) -> Iterator[Readout]:
        lines = self._lines
        lines.append(line)
        is_second = len(lines) == 2 and not (self._backwards or self._protocol.plan)
        if is_second and line.echo == lines[0].echo:
            self._count = 1
            self._warn(
                Doubt(
                    "several_times",
                    "The header lists several values of TE, but its contrasts are no echoes of one "
                    "pulse. The first is assumed. Describe the scan with --sequence.",
                )
            )
        if self._count == 1:
            self._lines = []
            yield from lines
        elif line.echo != len(lines) - 1:
            raise InputError(
                f"Each pulse has {self._count} echoes, but echo {line.echo + 1} came in place of "
                f"echo {len(lines)}. Readouts are missing or out of order: convert the scan again."
            )
        elif len(lines) == self._count:
            self._lines = []
            yield self._joined(lines)

    def _joined(self, lines: list[Readout]) -> Readout:
        first = lines[0]
        backwards = tuple(_is_backwards(first, line) for line in lines)
        self._backwards = self._backwards or backwards
        if backwards != self._backwards:
            raise InputError("The echoes change their directions from pulse to pulse. Keep them.")
        # Lines are in the order of kx already.
        pairs = zip(lines, backwards, strict=True)
        samples = [n.samples[:, :: -1 if back and n.path is not None else 1] for n, back in pairs]
        return changed(
            first,
            samples=np.concatenate(samples),
            backwards=backwards,
            skipped_before=first.skipped_before // self._count,
        )


def _is_backwards(first: Readout, line: Readout) -> bool:
    places = [
        (n.ky * (n.path is None), n.kz, n.placement.slice, n.samples.shape) for n in (first, line)
    ]
    if places[0] == places[1]:
        if first.path is None or line.path is None:
            return first.dwell * line.dwell < 0
        for way in 1, -1:
            if np.abs(line.path[::way] - first.path).max() < _SAME * np.ptp(first.path):
                return way < 0
    raise InputError(
        "The echoes of one pulse read different parts of k-space, as in EPI, which is not "
        "supported. Let every echo read the same line with the same samples."
    )
