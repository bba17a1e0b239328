"""The options of `mrstat sequence`."""

import argparse

from mrstat.cli.options.common import add_field, add_output, add_tissues


def add_design(sub: argparse.ArgumentParser) -> None:
    add_output(sub, "FILE.seq", "the sequence; a drawing of its train goes to FILE.png")
    sub.add_argument(
        "--protocol",
        choices=("paper", "brain", "body"),
        default="paper",
        help="brain: designed for a living head, whose B1 and semisolid pool it measures; "
        "body: the same with four echoes, for fat and T2* in one breath-hold; "
        "paper (default): the published train",
    )
    add_field(sub, "for the brain protocol and the SAR (default: 3)")
    sub.add_argument("--type", choices=("balanced", "spoiled"), help="default: balanced")
    sub.add_argument(
        "--vendor",
        choices=("siemens", "ge", "philips"),
        type=str.lower,
        help="follow its interpreter's rules, and keep to the usual limits on B1 and stimulation",
    )
    sub.add_argument("--train", help="lobes (default), constant, or a table")
    add_tissues(sub, "a tissue to optimise the flip angles for")
    sub.add_argument(
        "--oblique",
        action="store_true",
        help="keep the limits on gradients and stimulation however the slice is turned",
    )
    sub.add_argument(
        "--matrix",
        type=int,
        nargs="+",
        default=[224],
        metavar="N",
        help="read [phase [slab, for 3D]] (default: 224)",
    )
    sub.add_argument(
        "--fov",
        type=float,
        nargs="+",
        metavar="MM",
        help="read [phase [slab, for 3D]] (default: 224; body: 384)",
    )
    for name, kind, default, text in (
        ("kspaces", int, None, "sweeps through k-space (default: 8, or what suits brain)"),
        ("thickness", float, None, "mm (default: 5; body: 8)"),
        ("echoes", int, None, "after each pulse of a spoiled train (default: 1; body: 4)"),
        ("slices", int, 1, "one after the other"),
        ("slice-gap", float, 2.5, "mm"),
        ("recovery", float, None, "s between slices (default: 15), or the trains of 3D"),
        ("minutes", float, None, "that a 3D scan may take, with a ky and kz for every pulse"),
        ("skip", int, None, "in 3D, one train for every Nth partition, and for the central ones"),
        ("tr", float, None, "ms (default: the shortest)"),
        ("te", float, None, "ms (default: TR / 2 if balanced, else the shortest)"),
        ("ti", float, None, "ms (default: 20, or the shortest if that is longer)"),
        ("max-gradient", float, 28, "mT/m on each axis"),
        ("max-slew", float, 120, "T/m/s on each axis"),
        ("rf-dead-time", float, None, "us before a pulse (default: 100)"),
        ("rf-ringdown", float, None, "us after a pulse (default: 30; GE: 60)"),
        ("adc-dead-time", float, None, "us on either side of a readout (default: 10; GE: 40)"),
        ("gradient-raster", float, None, "us, also of blocks (default: 10; GE: 4)"),
        ("rf-raster", float, None, "us (default: 1; GE: 4)"),
        ("adc-raster", float, None, "us, of the dwell time (default: 0.1; GE: 2)"),
        ("max-b1", float, None, "peak in uT (default: 15 for brain, else 20 with --vendor)"),
        ("max-b1-rms", float, None, "uT over any 10 s (default: 2.2 for brain, else none)"),
        ("max-stimulation", float, None, "of nerves, in %% (default: 80 for brain or --vendor)"),
    ):
        text += "" if default is None else f" (default: {default})"
        sub.add_argument(f"--{name}", type=kind, default=default, metavar="N", help=text)
