"""Writing altered scans, running the command, and reading what it wrote."""

import re

import ismrmrd
import numpy as np
import pydicom

from mrstat.cli.main import main
from mrstat.reading.mrd.hdf5 import write_hdf5


def run(*arguments):
    return main([str(argument) for argument in arguments])


def load(path):
    """A file's header text and acquisitions, read by the reference library."""
    with ismrmrd.File(str(path), "r") as file:
        lines = file["dataset"].acquisitions[:]
    with ismrmrd.Dataset(str(path), mode="r") as file:
        return file.read_xml_header().decode(), lines


def save(path, xml, lines):
    write_hdf5(path, xml if isinstance(xml, bytes) else xml.encode(), lines)
    return path


def copied(line):
    return ismrmrd.Acquisition.from_bytes(line.to_bytes())


def renumbered(lines):
    for counter, line in enumerate(lines, 1):
        line.scan_counter = counter
    return lines


def with_flips(xml, degrees):
    flips = "".join(f"<flipAngle_deg>{angle}</flipAngle_deg>" for angle in degrees)
    return re.sub("<flipAngle_deg>.*</flipAngle_deg>", flips, xml)


def with_section(xml, section):
    return xml.replace("<measurementInformation>", section + "<measurementInformation>")


def read_series(folder):
    """Label -> datasets in instance order."""
    series = {}
    for dataset in map(pydicom.dcmread, sorted(folder.rglob("*.dcm"))):
        series.setdefault(dataset.RealWorldValueMappingSequence[0].LUTLabel, []).append(dataset)
    return series


def values(dataset):
    return dataset.pixel_array * float(dataset.RescaleSlope)


def relative(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def random_complex(rng, *shape):
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)
