"""Options that several commands share."""

import argparse
from pathlib import Path


def add_scan(sub: argparse.ArgumentParser) -> None:
    sub.add_argument("scan", metavar="SCAN", help="ISMRMRD HDF5, an MRD byte stream, or -")


def add_output(sub: argparse.ArgumentParser, name: str, text: str, required: bool = True) -> None:
    sub.add_argument("-o", "--output", type=Path, metavar=name, required=required, help=text)
    sub.add_argument("--overwrite", action="store_true", help="replace an earlier result")


def add_choices(sub: argparse.ArgumentParser, pipelines: str, setting: str, what: str) -> None:
    sub.add_argument("--pipeline", default="default", metavar="NAME", help=pipelines)
    sub.add_argument(
        "--set",
        type=_setting,
        action="append",
        default=[],
        dest="settings",
        metavar=setting,
        help=f"{what}; may be repeated",
    )


def add_reconstruction(sub: argparse.ArgumentParser) -> None:
    add_choices(
        sub, "default, paper, mrf or a TOML file", "GADGET.KEY=VALUE", "override one setting"
    )
    add_sequence(sub)
    sub.add_argument(
        "--b1", default="fit", metavar="HOW", help="fit (default), nominal, or a NIfTI map"
    )
    sub.add_argument(
        "--b0", default="zero", metavar="HOW", help="zero (default), fit, or a NIfTI map in Hz"
    )


def add_sequence(sub: argparse.ArgumentParser) -> None:
    sub.add_argument(
        "--sequence",
        type=Path,
        metavar="FILE",
        help="a Pulseq file, a table of flip angles, or a folder of them; wins over the header",
    )


def _setting(text: str) -> tuple[str, str]:
    target, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form GADGET.KEY=VALUE")
    return target, value
