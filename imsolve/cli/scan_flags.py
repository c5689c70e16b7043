"""The flags of the commands that read a scan. Nothing heavy is imported here."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

DEVICE_HELP = "cpu (the default), cuda, cuda:N or mps; auto takes CUDA if there is one"


def add_scan_flags(parser: argparse.ArgumentParser, has_centre: bool = True) -> None:
    group = parser.add_argument_group(
        "the scan", "These override --geometry, which overrides the scan's file."
    )
    add = group.add_argument
    add("--geometry", metavar="FILE.toml", help="or one that ships: htc2022, neutron, walnut, walnut_cone")
    add("--beam", choices=("fan", "parallel", "cone"))
    add("--source-origin", type=float, metavar="LENGTH", help="from the source to the rotation axis")
    add("--source-detector", type=float, metavar="LENGTH", help="from the source to the detector")
    add("--detector-spacing", type=float, metavar="LENGTH", help="from one bin to the next")
    add(
        "--row-spacing", type=float, metavar="LENGTH", help="from one detector row to the next, if it differs"
    )
    add("--unit", help="of all lengths, such as mm")
    add("--detector-offset", type=float, metavar="LENGTH", help="towards the higher bins (default: found)")
    if has_centre:
        add("--centre", type=float, metavar="BIN", help="where the axis is, in place of --detector-offset")
    add(
        "--tilt",
        type=number_or_word,
        metavar="auto|DEGREES",
        help="of the axis, towards higher bins in higher rows (default: found)",
    )
    add(
        "--sense",
        choices=("auto", "stated", "reversed"),
        help="of rotation, against the angles (default: found)",
    )
    add("--axis", choices=("vertical", "horizontal"), help="of rotation, in the pictures (default: vertical)")
    add(
        "--central-row",
        type=float,
        metavar="ROW",
        help="where a cone's source faces the detector (default: the middle)",
    )
    add("--angles", type=Path, metavar="FILE", help="text or .npy, a row or a column")
    add(
        "--arc",
        type=float,
        nargs=2,
        metavar=("FIRST", "LAST"),
        help="the angles of the first and the last view",
    )
    add("--angle-unit", choices=("degrees", "radians"), help="default: degrees if they span more than 2 pi")
    add("--view-axis", type=int, choices=(0, 1), help="the array's axis along which the angle changes")
    add(
        "--dataset",
        metavar="NAME",
        help="the measurements or their entry in an HDF5, .mat or .npz file; in a folder, a pattern",
    )
    add("--values", choices=("counts", "line-integrals"))
    add("--flat", type=number_or_word, metavar="FILE|COUNT", help="the open beam")
    add("--dark", type=number_or_word, metavar="FILE|COUNT")
    add("--air-columns", type=int, metavar="N", help="normalise on the first N bins, or the last -N")
    add("--saturation", type=float, metavar="COUNT", help="mask counts from this on")
    add("--memory-limit", type=float, metavar="GB", help="refuse a job that needs more (default 8)")
    add = parser.add_argument_group("the image").add_argument
    add("--size", type=int, metavar="N", help="its side in pixels (default: the number of bins)")
    add("--pixel-size", type=float, metavar="LENGTH", help="default: a bin as seen at the rotation axis")
    add("--view-step", type=int, metavar="K", help="use every K-th view")
    add(
        "--bin",
        type=int,
        dest="binning",
        metavar="K",
        help="join K bins into one, and of a cone beam K rows too",
    )


def add_reconstruction_flags(parser: argparse.ArgumentParser, has_method: bool = True) -> None:
    switch: dict[str, Any] = {"action": argparse.BooleanOptionalAction}
    add = parser.add_argument_group("the reconstruction").add_argument
    if has_method:
        add("--method", choices=("tv", "fbp"), help="default: tv; for a cone beam, fbp is FDK")
        add(
            "--tv",
            type=number_or_word,
            metavar="auto|W",
            help="the TV weight (default: from held-out views)",
        )
    add("--filter", choices=("ramp", "shepp-logan", "cosine", "hann"), help="FBP's (default: shepp-logan)")
    add("--stripes", **switch, help="suppress rings (default: where air columns stand in for a flat field)")
    add("--loss", choices=("least-squares", "poisson"))
    add("--weighted", **switch, help="weigh each ray by its count (default: yes)")
    add("--non-negative", **switch, help="default: yes")
    add("--solver", metavar="NAME", help="default: auto")
    add("--subsets", type=int, metavar="K")
    add("--epochs", type=int, metavar="N", help="the most passes over the data (default 300)")
    add(
        "--tol",
        type=float,
        help="stop once the image changes by this share (default 0.002; of a cone beam, 0.01)",
    )
    add("--seed", type=int)
    add = parser.add_argument_group("imperfect scans").add_argument
    add("--roi", metavar="ROW0:ROW1,COL0:COL1", help="write only this part of each slice")
    add("--zingers", **switch, help="take out stray photons' spots (default: yes)")
    add(
        "--beam-hardening",
        type=number_or_word,
        metavar="auto|C",
        help="take b + C b^2 for the line integral b",
    )
    add("--paganin", type=float, metavar="DELTA/BETA", help="retrieve the phase, for one material")
    add("--energy", type=float, metavar="KEV", help="for --paganin")
    add(
        "--distance",
        type=float,
        metavar="LENGTH",
        help="from the sample to the detector, for --paganin in a parallel beam",
    )
    add(
        "--support",
        metavar="disc|FILE",
        help="where the object is: a disc that is fitted, or a mask of the image",
    )
    add(
        "--upper",
        type=number_or_word,
        metavar="auto|VALUE",
        help="the largest attenuation; auto is for one material",
    )
    add(
        "--directional",
        **switch,
        help="TV that spares the edges that a limited arc misses (default: with --support or --upper)",
    )


def add_job_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("volumes and long runs").add_argument
    add("--slices", metavar="N|FIRST:END[:STEP]|central", help="counted from 0, without END (default: all)")
    add(
        "--slab",
        type=int,
        metavar="N",
        help="slices to solve at once (default: 8; of a cone beam, all that fit)",
    )
    add("--tv-3d", action="store_const", const=True, help="also tie neighbouring slices together")
    add("--overwrite", action="store_true", help="replace an output that imsolve did not write")
    add("--resume", action="store_true", help="go on with an unfinished run")
    add("--device", metavar="NAME", help=DEVICE_HELP)
    add("--workers", type=int, metavar="N", help="start a local Dask cluster")
    add("--scheduler", metavar="ADDRESS", help="join a Dask cluster")


def number_or_word(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text
