"""The largest input accepted. Each limit is above real use, and checked before allocating."""

from mrstat.errors import InputError

MATRIX = 1024
"""Voxels along phase. Twice as many may be encoded along read."""
PARTITIONS = 512
CHANNELS = 128
ECHOES = 32
"""After one pulse."""
SAMPLES = 16384
"""In one readout."""
TRAJECTORY_DIMENSIONS = 8
COUNTER = 65535
"""Of a line, as ISMRMRD stores it."""
HEADER_NUMBER = 1e12
"""The size of any number that is read from a header, in the header's unit."""
TEXT_BYTES = 16 * 2**20
"""A header, a configuration or a text message."""
MESSAGE_BYTES = 64 * 2**20
"""Any other message."""
SIEMENS_PROTOCOL_BYTES = 64 * 2**20
"""The text that opens one measurement of a .dat file."""
SEQUENCE_BYTES = 64 * 2**20
PARAMETERS = 256
"""That a client sends."""
NOISE_BYTES = 256 * 2**20
"""Of noise lines that are used."""
SCAN_BYTES = 64 * 2**30
"""Over one connection."""
SLICE_BYTES = 4 * 2**30
"""The samples of one slice, all channels."""
INTERLEAVED_BYTES = 8 * 2**30
"""The samples of slices that are scanned in turns, which wait in memory."""
VOLUME_BYTES = 64 * 2**30
"""The samples of all planes of a 3D scan, which wait on disk."""
VOXELS_AT_ONCE = 450_000
"""Of a volume in one fit. A larger one is cut into planes or slabs."""


def check_readout(channels: int, samples: int, dimensions: int) -> None:
    if channels > CHANNELS or samples > SAMPLES or dimensions > TRAJECTORY_DIMENSIONS:
        raise InputError(
            f"An acquisition claims {channels} channels, {samples} samples and {dimensions} "
            f"trajectory dimensions; the limits are {CHANNELS}, {SAMPLES} and "
            f"{TRAJECTORY_DIMENSIONS}. The data is probably damaged: convert it again."
        )
