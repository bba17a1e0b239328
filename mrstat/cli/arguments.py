"""The commands and their options. Imports nothing slow, so that --help is instant."""

import argparse
from pathlib import Path

from mrstat import __version__


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="mrstat",
        description="T1, T2 and proton-density maps from one short MRI scan. For research use.",
        allow_abbrev=False,
    )
    top.add_argument("--version", action="version", version=f"mrstat {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        sub.add_argument("-q", "--quiet", action="store_true", help="log only warnings and errors")
        return sub

    demo = command("demo", "simulate a brain scan, reconstruct it and print the errors")
    _output(demo, "DIR", "folder for the maps (default: a new mrstat-demo)", required=False)
    _size(demo)

    recon = command("recon", "reconstruct maps from a raw-data file")
    _scan(recon)
    _output(recon, "DIR", "folder for the maps")
    _reconstruction(recon)
    recon.add_argument("--noise", metavar="FILE", help="a noise scan in a file of its own")

    _serving(command("serve", "reconstruct scans that arrive over the MRD streaming protocol"))
    _sending(command("send", "replay a raw-data file into a server, as a scanner would"))

    simulate = command("simulate", "write a simulated scan and its true maps")
    _output(simulate, "SCAN.h5", "the scan; its true maps go to SCAN.truth.npz")
    _simulation(simulate)

    _design(command("sequence", "write an MR-STAT sequence as a Pulseq file"))

    info = command("info", "say what a raw-data file holds and how it will be read")
    _scan(info)
    _sequence(info)
    return top


def _scan(sub: argparse.ArgumentParser) -> None:
    sub.add_argument("scan", metavar="SCAN", help="ISMRMRD HDF5, an MRD byte stream, or -")


def _output(sub: argparse.ArgumentParser, name: str, text: str, required: bool = True) -> None:
    sub.add_argument("-o", "--output", type=Path, metavar=name, required=required, help=text)
    sub.add_argument("--overwrite", action="store_true", help="replace an earlier result")


def _size(sub: argparse.ArgumentParser) -> None:
    sub.add_argument("--size", type=int, default=128, help="voxels along each side (default: 128)")


def _address(sub: argparse.ArgumentParser) -> None:
    sub.add_argument("--host", default="127.0.0.1", help="default: 127.0.0.1")
    sub.add_argument("--port", type=int, default=9002, help="default: 9002")


def _serving(sub: argparse.ArgumentParser) -> None:
    _address(sub)
    sub.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path("mrstat-scans"),
        metavar="DIR",
        help="folder for each scan's raw data and maps (default: mrstat-scans)",
    )
    sub.add_argument(
        "--keep-days",
        type=float,
        default=30,
        metavar="DAYS",
        help="how long raw data is kept; 0 is for ever (default: 30)",
    )
    sub.add_argument(
        "--idle-timeout",
        type=float,
        default=300,
        metavar="SECONDS",
        help="how long a client may be silent (default: 300)",
    )
    _reconstruction(sub)


def _sending(sub: argparse.ArgumentParser) -> None:
    _scan(sub)
    _output(sub, "DIR", "folder for the images that come back")
    _address(sub)
    sub.add_argument("--real-time", action="store_true", help="send one readout per TR")
    keys = "b1, b0, iterations, inneriterations, prior, threshold, pixels, bits or dicom"
    _choices(sub, "one that the server has installed", "KEY=VALUE", f"one of {keys}")


def _choices(sub: argparse.ArgumentParser, pipelines: str, setting: str, what: str) -> None:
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


def _reconstruction(sub: argparse.ArgumentParser) -> None:
    _choices(sub, "default, paper, mrf or a TOML file", "GADGET.KEY=VALUE", "override one setting")
    _sequence(sub)
    sub.add_argument(
        "--b1", default="fit", metavar="HOW", help="fit (default), nominal, or a NIfTI map"
    )
    sub.add_argument(
        "--b0", default="zero", metavar="HOW", help="zero (default), fit, or a NIfTI map in Hz"
    )


def _sequence(sub: argparse.ArgumentParser) -> None:
    sub.add_argument(
        "--sequence",
        type=Path,
        metavar="FILE",
        help="a Pulseq file, a table of flip angles, or a folder of them; wins over the header",
    )


def _design(sub: argparse.ArgumentParser) -> None:
    _output(sub, "FILE.seq", "the sequence; a drawing of its train goes to FILE.png")
    sub.add_argument(
        "--type", choices=("balanced", "spoiled"), default="balanced", help="default: balanced"
    )
    sub.add_argument("--train", default="lobes", help="lobes (default), constant, or a table")
    sub.add_argument(
        "--matrix",
        type=int,
        nargs="+",
        default=[224],
        metavar="N",
        help="read [phase] (default: 224)",
    )
    sub.add_argument(
        "--fov",
        type=float,
        nargs="+",
        default=[224],
        metavar="MM",
        help="read [phase] (default: 224)",
    )
    for name, kind, default, text in (
        ("kspaces", int, 8, "sweeps through k-space"),
        ("thickness", float, 5, "mm"),
        ("slices", int, 1, "one after the other"),
        ("slice-gap", float, 2.5, "mm"),
        ("recovery", float, 15, "s between slices"),
        ("tr", float, None, "ms (default: the shortest)"),
        ("te", float, None, "ms (default: TR / 2 if balanced, else the shortest)"),
        ("ti", float, 20, "ms"),
        ("max-gradient", float, 28, "mT/m"),
        ("max-slew", float, 120, "T/m/s"),
    ):
        text += "" if default is None else f" (default: {default})"
        sub.add_argument(f"--{name}", type=kind, default=default, metavar="N", help=text)


def _simulation(sub: argparse.ArgumentParser) -> None:
    sub.add_argument("--phantom", default="brain", help="brain (default) or tubes")
    _size(sub)
    sub.add_argument(
        "--trajectory", default="cartesian", help="cartesian (default), radial or spiral"
    )
    sub.add_argument("--coils", type=int, default=8, help="receive coils (default: 8)")
    sub.add_argument("--snr", type=float, default=50, help="inf for no noise (default: 50)")
    sub.add_argument(
        "--b1-swing", type=float, default=0.1, help="how far B1 departs from 1 (default: 0.1)"
    )
    sub.add_argument("--oversampling", type=int, default=2, help="1 or 2 (default) along read")
    sub.add_argument("--seed", type=int, default=0, help="for the noise (default: 0)")


def _setting(text: str) -> tuple[str, str]:
    target, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form GADGET.KEY=VALUE")
    return target, value
