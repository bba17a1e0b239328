"""The commands and their options. Imports nothing slow, so that --help is instant."""

import argparse
from pathlib import Path

from mrstat.cli.options.common import (
    Once,
    add_field,
    add_output,
    add_reconstruction,
    add_scan,
    add_sequence,
    add_tissues,
)
from mrstat.cli.options.design import add_design
from mrstat.cli.options.inline import add_resending, add_sending, add_serving
from mrstat.version import VERSION


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="mrstat",
        description="T1, T2 and proton-density maps from one short MRI scan. For research use.",
        allow_abbrev=False,
    )
    top.add_argument("--version", action="version", version=f"mrstat {VERSION}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        sub.add_argument("-q", "--quiet", action="store_true", help="log only warnings and errors")
        return sub

    demo = command("demo", "simulate a brain scan, reconstruct it and print the errors")
    add_output(demo, "DIR", "folder for the maps (default: a new mrstat-demo)", required=False)
    _size(demo)
    demo.add_argument(
        "--protocol",
        choices=("brain", "paper"),
        default="brain",
        help="brain (default): on a living head at 3 T; "
        "paper: the published train, on a phantom that follows the model",
    )

    recon = command("recon", "reconstruct maps from a raw-data file, or from each of a batch")
    add_scan(recon, "+")
    recon.add_argument(
        "--together", action="store_true", help="fit several scans of the same slices as one"
    )
    add_output(recon, "DIR", "folder for the maps; in a batch, each scan gets a folder in it")
    add_reconstruction(recon)
    recon.add_argument("--noise", metavar="FILE", help="a noise scan in a file of its own")

    _regions(
        command("regions", "tabulate the maps' values in tissues, labelled regions or a phantom")
    )
    _repeatability(command("repeatability", "compare each subject's scans in a table of regions"))

    add_serving(command("serve", "reconstruct scans that arrive over the MRD streaming protocol"))
    add_sending(command("send", "replay a raw-data file into a server, as a scanner would"))
    add_resending(command("resend", "send a result's DICOM files to a PACS"))

    simulate = command("simulate", "write a simulated scan and its true maps")
    add_output(simulate, "SCAN.h5", "the scan; its true maps go to SCAN.truth.npz")
    _simulation(simulate)
    add_sequence(simulate, "a Pulseq file to play; it sets the matrix and the trajectory")

    add_design(command("sequence", "write an MR-STAT sequence as a Pulseq file"))

    info = command("info", "say what a scan or a sequence holds, and which maps it can give")
    add_scan(info, also="a Pulseq file, ")
    add_sequence(info)
    add_field(info, "in place of the file's (default: 3 if that has none)")
    add_tissues(info, "a tissue whose noise to tell")
    return top


def _regions(sub: argparse.ArgumentParser) -> None:
    sub.add_argument(
        "result", nargs="+", type=Path, metavar="RESULT", help="a result's or a batch's folder"
    )
    where = sub.add_mutually_exclusive_group(required=True)
    where.add_argument(
        "--tissues",
        action="store_true",
        help="grey matter, white matter and fluid, from each result's own tissue maps",
    )
    where.add_argument(
        "--labels",
        type=Path,
        action=Once,
        metavar="FILE.nii",
        help="a NIfTI, MGZ or Analyze image with a number for each region; {subject}, "
        "{session}, {name} or {result} in its path gives each result its own",
    )
    where.add_argument(
        "--phantom",
        type=str.lower,
        choices=["nist"],
        help="find the spheres of the NIST system phantom, and plot them in FILE.png",
    )
    sub.add_argument(
        "--names",
        type=Path,
        action=Once,
        metavar="FILE",
        help="the regions' names, in a FreeSurfer, ITK-SNAP or BIDS table",
    )
    sub.add_argument(
        "--reference",
        action=Once,
        metavar="VALUES",
        help="the phantom's: 3T (default), 1.5T, 3T-2020, or a CSV file of sphere, t1_ms and t2_ms",
    )
    sub.add_argument(
        "--min-quality", type=float, metavar="PERCENT", help="leave out voxels of a lower quality"
    )
    add_output(sub, "FILE.csv", "the table")


def _repeatability(sub: argparse.ArgumentParser) -> None:
    sub.add_argument("table", type=Path, metavar="TABLE.csv", help="a table of mrstat regions")
    for option, name, metavar, text in (
        ("--quantity", "quantities", "COLUMN", "(default: the volume and the tissue's medians)"),
        ("--region", "regions", "REGION", "by number or name (default: all)"),
    ):
        sub.add_argument(
            option,
            action="append",
            default=[],
            dest=name,
            metavar=metavar,
            help=f"one to compare {text}; may be repeated",
        )
    sub.add_argument(
        "--between",
        default="session",
        metavar="COLUMN",
        help="what tells a subject's scans apart: session (default), result or repeat",
    )
    add_output(sub, "FILE.csv", "the table; its Bland-Altman plots go to FILE.png")


def _size(sub: argparse.ArgumentParser, default: int | None = 128) -> None:
    sub.add_argument(
        "--size", type=int, default=default, help="voxels along each side (default: 128)"
    )


def _simulation(sub: argparse.ArgumentParser) -> None:
    sub.add_argument(
        "--phantom",
        default="brain",
        help="brain (default) or tubes, which follow the model; head, a living one; or abdomen, "
        "with fat, T2* and B0",
    )
    _size(sub, None)
    sub.add_argument("--trajectory", help="cartesian (default), radial or spiral")
    sub.add_argument("--coils", type=int, default=8, help="receive coils (default: 8)")
    sub.add_argument("--snr", type=float, default=50, help="inf for no noise (default: 50)")
    sub.add_argument(
        "--b1-swing", type=float, help="how far B1 departs from 1 (default: 0.1; head: 0.2)"
    )
    sub.add_argument("--oversampling", type=int, help="1 or 2 (default) along read")
    add_field(sub, "(default: the sequence's, or 3)")
    sub.add_argument(
        "--seed", type=int, default=0, help="for the noise, and a subject's position and shim"
    )
    sub.add_argument("--spikes", type=int, default=0, metavar="N", help="bad samples (default: 0)")
    head = sub.add_argument_group("for --phantom head")
    head.add_argument(
        "--subject", type=int, metavar="N", help="draw its anatomy, tissues, pool and fields"
    )
    head.add_argument(
        "--labels",
        type=Path,
        metavar="FILE.nii",
        help="the anatomy for a 3D sequence: 1 is fluid, 2 grey and 3 white matter, 4 fat, "
        "5 muscle and 6 a lesion",
    )
    head.add_argument(
        "--without",
        nargs="+",
        action="extend",
        default=[],
        type=str.lower,
        metavar="EFFECT",
        help="leave out any of: partial-volume, pool, fat, b0, pulsation",
    )
    for name, text in (("nod", "near the middle of the scan"), ("drift", "over the whole scan")):
        head.add_argument(
            f"--{name}", type=float, default=0, metavar="N", help=f"by N mm and N degrees {text}"
        )
