"""The order of a slice's k-space lines, and what it says about lines that never arrived.

Arrival order is the time axis. A lost line that goes unnoticed gives every later line the wrong
flip angle, so a slice that is shorter than its train has to be explained.
"""

import numpy as np

from mrstat.compute.arrays import Integer
from mrstat.errors import InputError


def sweep_numbers(ky: Integer) -> Integer:
    """(readout,) A new sweep through k-space starts where a line comes round again.

    A line that directly repeats the one before is an average within its sweep, unless it is the
    turning point of sweeps that go back and forth.
    """
    numbers = np.zeros(ky.size, np.int64)
    lines, distinct = ky.tolist(), np.unique(ky).size
    averaged = np.count_nonzero(np.diff(ky) == 0) > ky.size // 4
    seen: set[int] = set()
    sweep = 0
    for at, line in enumerate(lines):
        again = line in seen and not (averaged and line == lines[at - 1])
        if again or (len(seen) == distinct and not averaged):
            sweep, seen = sweep + 1, set()
        seen.add(line)
        numbers[at] = sweep
    return numbers


def ends_on_whole_sweep(ky: Integer) -> bool:
    sizes = np.bincount(sweep_numbers(ky))
    return bool(sizes[-1] == sizes[0])


def pulse_numbers(
    ky: Integer | None, arrival: Integer, skipped: Integer, pulses: int | None
) -> Integer:
    """(readout,) which pulse each readout follows.

    `arrival` is that number if nothing was lost, `skipped` how many scan counters have been passed
    over by then, and `pulses` the length of the train if it is known. Converters also drop lines
    that use no pulse, so skipped counters count only if the order of the lines agrees.
    """
    if arrival[-1] + 1 == pulses:
        return arrival
    if ky is None:  # no order of lines to go by
        if skipped.any() and arrival[-1] + skipped[-1] + 1 != pulses:
            raise InputError(
                "Readouts are missing, and the scan counters do not say which pulses were lost. "
                "Convert or send the scan again."
            )
        return np.asarray(arrival + skipped)
    sizes = np.bincount(sweep_numbers(ky))
    regular = np.ptp(sizes[:-1]) == 0 and sizes[-1] <= sizes[0] if sizes.size > 1 else True
    if not arrival[0] and _starts_in_mid_sweep(ky):
        raise InputError(
            "The first readouts are missing: the scan starts in the middle of a k-space. Convert "
            "or send it again."
        )
    counted = arrival + skipped
    if skipped.any() and (counted[-1] + 1 == pulses or _is_periodic(ky, counted)):
        return counted
    # A gap in the counters with an unknown order of lines could be anything.
    if regular and (not skipped.any() or _is_periodic(ky, arrival)):
        return arrival
    if not skipped.any() and _is_shuffled(ky):
        return arrival
    raise InputError(
        f"Readouts are missing from the middle of the scan: its k-spaces have "
        f"{', '.join(map(str, sizes[:12]))}{', ...' if sizes.size > 12 else ''} lines, and the "
        "scan counters do not say which pulses were lost. Convert or send the scan again."
    )


def _starts_in_mid_sweep(ky: Integer) -> bool:
    """For a linear order. One that starts at the centre on purpose also ends there."""
    steps, period = np.diff(ky), np.unique(ky).size
    returns = np.flatnonzero(steps != np.median(steps)) + 1
    linear = returns.size > 1 and np.all(np.diff(returns) == period)
    return bool(linear and returns[0] < period and ky.size - returns[-1] == period)


def _is_periodic(ky: Integer, pulse: Integer) -> bool:
    """Whether each line comes round after one and the same number of pulses."""
    order = np.lexsort((pulse, ky))
    waits = np.diff(pulse[order])[np.diff(ky[order]) == 0]
    period = np.unique(ky).size
    return bool(waits.size and np.all(waits % period == 0))


def _is_shuffled(ky: Integer) -> bool:
    """Whether lines are drawn at random, so that they form no sweeps to be checked."""
    pairs = np.unique(np.stack([ky[:-1], ky[1:]]), axis=1).shape[1]
    sizes = np.bincount(sweep_numbers(ky))
    return bool(pairs > 0.75 * ky.size and sizes.max() < 0.75 * np.unique(ky).size)
