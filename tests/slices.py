"""Reading a scan only as far as its whole slices, which is much quicker than a fit."""

import ismrmrd
import numpy as np

from mrstat.data.messages import KSpace
from mrstat.pipeline.chain import Pipeline
from mrstat.pipeline.gadget import Run
from mrstat.reading.options import Options
from mrstat.reading.raw import read_raw


def all_slices(source, sequence=None):
    """Of a file or a `Scan`, and the warnings."""
    run = Run(options=Options.of(sequence))
    messages = source.messages() if hasattr(source, "messages") else read_raw(source, run.warn)
    for _, gadget in Pipeline.load("default").stages:
        messages = gadget.process(messages, run)
        if KSpace in gadget.produces:
            break
    return [message for message in messages if isinstance(message, KSpace)], run.warnings


def first_slice(source, sequence=None):
    slices, warnings = all_slices(source, sequence)
    return slices[0], warnings


def part(line, samples):
    """An acquisition with only some of its `samples`, and the same center_sample."""
    head = line.getHead()
    head.number_of_samples = len(line.traj[samples])
    return ismrmrd.Acquisition(head, line.data[:, samples].copy(), line.traj[samples].copy())


def segments(line, count):
    return [part(line, each) for each in np.array_split(np.arange(line.number_of_samples), count)]
