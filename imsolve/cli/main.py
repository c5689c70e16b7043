"""Parse the command line. Nothing heavy is imported here, so that `--help` appears at once."""

from __future__ import annotations

import argparse
import atexit
import gc
import importlib
import io
import logging
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..base.explaining import explained
from ..base.notices import LOGGER
from ..base.version import __version__
from ..base.warning_log import StrictFailure
from ..ct.settings import Conversion, ImageSettings, JobOptions, OutputOptions, SlabSettings, StorageSettings
from ..deblurring.settings import DeblurOptions, DeblurSettings
from .scan_flags import SweepParser, add_flags, add_plan_flags, add_scan_flags

_CT_EXAMPLES = """\
examples:
  imsolve ct scan.xtekct --out volume.tif
  imsolve ct htc2022_ta_full.mat --out disc.tif --view-step 20 --size 512
  imsolve ct walnut_sinogram.png --out walnut.tif --geometry walnut
  imsolve ct sinogram.csv --out image.npy --beam parallel --angles angles.csv
  imsolve ct scan.h5 --out volume.zarr --slices 100:200 --workers 4 --resume
  imsolve ct helix.h5 --out volume.tif --settings lab.toml --pitch 12 --prior tgv
  imsolve ct disc.json --out again.tif
  imsolve ct scans/* --settings lab.toml --out 'volumes/{name}.nii.gz' --dtype uint16 --series
"""
_CONVERT_EXAMPLES = """\
examples:
  imsolve convert volume.tif --out volume.nrrd --dtype uint16 --bin 2
  imsolve convert volume.h5 --out series.dcm --water 0.0192
  imsolve convert volume.zarr --out slices/slice_%04d.tif --dtype uint8 --window 0 0.08
"""
_VOLUME_FORMATS = (
    ".tif, .ome.tif, .npy, .h5, .zarr, .ome.zarr, .nii, .nii.gz, .nrrd, .dcm (a folder), .raw or "
    ".vol (with a "
    ".vgi), .png, or numbered slices such as slice_%%04d.tif"
)
_INFO_EXAMPLES = """\
examples:
  imsolve info scan.xtekct
  imsolve info scan.xtekct --measure --plot geometry.png
  imsolve info folder --bin 2 --memory-limit 32 --json
"""
_SWEEP_EXAMPLES = """\
examples:
  imsolve sweep scan.h5 --out weights.png --tv 0.001 0.003 0.01 0.03
  imsolve sweep scan.h5 --out centres.png --centre 293 294 295 296 297 --slices 100
  imsolve sweep scan.h5 --out tilts.png --tilt -0.5 0 0.5 1
"""
_SCAN_FORMATS = (
    "a Nikon, Bruker, Waygate or Zeiss scan or its folder; MRC, .mat, HDF5, NeXus, TIFF, PNG, a folder of "
    "TIFF or PNG, .npy, .npz, CSV, DICOM"
)
_DEBLUR_EXAMPLES = """\
examples:
  imsolve deblur photo.png --out sharp.png --defocus 1 5
  imsolve deblur photo.tif --out sharp.tif --psfs psfs.npy --prior bm3d
"""
_SA_EXAMPLES = """\
examples:
  imsolve sa scan.mat --subsets 1 2 5 10 20 60
  imsolve sa matrix.npy --scheme interleaved contiguous --plot curve.png
  imsolve sa my_module:make_operator --json
"""


def _command(commands: Any, name: str, summary: str, examples: str) -> argparse.ArgumentParser:
    return commands.add_parser(
        name,
        help=summary,
        description=summary,
        epilog=examples,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )


def _add_sa(commands: Any) -> None:
    sa = _command(
        commands, "sa", "Measure whether minibatch solvers will help with an operator.", _SA_EXAMPLES
    )
    sa.add_argument(
        "source",
        metavar="SCAN|MATRIX_FILE|module:factory",
        help="a matrix is .npy, .npz, .mtx, CSV or LIBSVM",
    )
    sa.add_argument(
        "--subsets",
        type=int,
        nargs="+",
        metavar="K",
        help="the numbers of minibatches (default: 1 2 5 10 20 50 100)",
    )
    sa.add_argument(
        "--scheme",
        nargs="+",
        default=["interleaved"],
        choices=("interleaved", "contiguous", "random"),
        help="how the rows are dealt out to the minibatches (default: interleaved)",
    )
    sa.add_argument("--seed", type=int, default=0, help="the seed of the random scheme")
    sa.add_argument("--json", action="store_true", help="print JSON in place of the table")
    sa.add_argument("--plot", type=Path, metavar="FILE", help="also draw the curve")
    add_scan_flags(sa)
    add_flags(sa.add_argument_group("the image"), ImageSettings.options())


def _add_ct(commands: Any) -> None:
    ct = _command(
        commands, "ct", "Reconstruct a CT scan: a parallel, fan or cone beam, on any path.", _CT_EXAMPLES
    )
    ct.usage = "%(prog)s SCAN... --out FILE [options]"
    ct.add_argument("scan", type=Path, metavar="SCAN", help=f"{_SCAN_FORMATS}, or a run's .json")
    ct.add_argument(
        "more", type=Path, nargs="*", default=[], metavar="...", help="further scans, for a batch"
    )
    ct.add_argument(
        "--out",
        type=Path,
        required=True,
        metavar="FILE",
        help=f"{_VOLUME_FORMATS}; with several scans, {{name}} stands for each one's name",
    )
    ct.add_argument(
        "--series",
        action="store_true",
        help="give all scans the weight or the network, and the window, of the first",
    )
    add_flags(ct, OutputOptions.options())
    add_plan_flags(ct)
    add_flags(ct.add_argument_group("the stored values"), StorageSettings.options())
    add_flags(ct.add_argument_group("volumes and long runs"), SlabSettings.options() | JobOptions.options())


def _add_convert(commands: Any) -> None:
    convert = _command(
        commands, "convert", "Write a finished volume in another format, type or size.", _CONVERT_EXAMPLES
    )
    convert.add_argument("volume", type=Path, metavar="VOLUME", help="in any format that --out takes")
    convert.add_argument("--out", type=Path, required=True, metavar="FILE", help=_VOLUME_FORMATS)
    add_flags(convert, Conversion.options() | OutputOptions.options())


def _add_sweep(commands: Any) -> None:
    sweep = _command(commands, "sweep", "Draw one slice under several values of an option.", _SWEEP_EXAMPLES)
    sweep.__class__ = SweepParser  # argparse makes all its subcommands' parsers of one class.
    sweep.usage = "%(prog)s SCAN --out SHEET.png --OPTION VALUE VALUE ... [options]"
    add = sweep.add_argument
    add("scan", type=Path, metavar="SCAN", help=f"{_SCAN_FORMATS}, or a run's .json")
    add("--out", type=Path, required=True, metavar="SHEET.png", help="the picture to draw")
    add("--tv", type=float, nargs="+", dest="weights", metavar="W", help="the prior's weights")
    add("--centre", "--center", type=float, nargs="+", dest="centres", metavar="C", help="bins of the axis")
    add(
        "--vary",
        action="append",
        nargs="+",
        metavar=("STEP.PARAMETER", "VALUE"),
        help="for a step of your own; any numeric flag below also takes several values",
    )
    add_flags(sweep, OutputOptions.options())
    add_plan_flags(sweep, without=("tv", "centre"))


def _add_info(commands: Any) -> None:
    info = _command(
        commands, "info", "Print a scan's geometry, its plan, and what a run would need.", _INFO_EXAMPLES
    )
    info.add_argument("scan", type=Path, metavar="SCAN", help=f"{_SCAN_FORMATS}, or a run's .json")
    info.add_argument("--json", action="store_true", help="print JSON in place of the text")
    info.add_argument(
        "--measure", action="store_true", help="also read the data, to find the axis and the weight"
    )
    info.add_argument("--plot", type=Path, metavar="FILE", help="draw the geometry")
    add_plan_flags(info)
    add_flags(info, SlabSettings.options())


def _add_deblur(commands: Any) -> None:
    deblur = _command(
        commands, "deblur", "Sharpen a photograph or a 3D stack whose blur is known.", _DEBLUR_EXAMPLES
    )
    deblur.add_argument(
        "image",
        type=Path,
        metavar="IMAGE",
        help="PNG, JPEG or FITS; TIFF or .npy, also of a 3D stack; or a run's .json",
    )
    deblur.add_argument(
        "--out", type=Path, required=True, metavar="FILE", help=".png, .jpg, .tif, .npy, .h5 or .fits"
    )
    add_flags(deblur, DeblurSettings.options() | DeblurOptions.options())


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="imsolve",
        description="Fast, tuning-free solvers for imaging inverse problems.",
        epilog="`imsolve COMMAND --help` has examples. Set IMSOLVE_TRACEBACK=1 to see where an error arose.",
    )
    parser.add_argument("--version", action="version", version=f"imsolve {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    _add_ct(commands)
    _add_info(commands)
    _add_sweep(commands)
    _add_convert(commands)
    _add_deblur(commands)
    _add_sa(commands)
    return parser


def _show_warning(message: Any, *details: Any, **more: Any) -> None:
    print(f"imsolve: warning: {message}", file=sys.stderr)


def _limit_spinning() -> None:
    """By default an idle OpenMP thread spins for milliseconds, on a core that another job may need.

    A short spin still bridges the gaps between our kernels. The runtime reads this when torch loads.
    """
    if "torch" not in sys.modules and "OMP_WAIT_POLICY" not in os.environ:
        os.environ.setdefault("GOMP_SPINCOUNT", "3000")
        os.environ.setdefault("KMP_BLOCKTIME", "0")


def _import_command(name: str) -> Any:
    """The libraries make a million objects that live to the end. The collector need never walk them."""
    if "numpy" in sys.modules:  # This is a program that has called `main`, whose collector is its own.
        return importlib.import_module(f".{name}", __package__)
    gc.disable()
    atexit.register(gc.freeze)  # Numba and Matplotlib load later.
    try:
        return importlib.import_module(f".{name}", __package__)
    finally:
        gc.freeze()
        gc.enable()


def main(arguments: Sequence[str] | None = None) -> int:
    options = build_parser().parse_args(arguments)
    _limit_spinning()
    if isinstance(sys.stdout, io.TextIOWrapper):  # A file's name must not stop a run, whatever the encoding.
        sys.stdout.reconfigure(errors="backslashreplace")
    LOGGER.setLevel(logging.ERROR if getattr(options, "quiet", False) else logging.NOTSET)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            _import_command(options.command).run(options)
    except KeyboardInterrupt as interrupt:
        print(f"imsolve: interrupted{'; ' if interrupt.args else ''}{interrupt}", file=sys.stderr)
        return 130
    except StrictFailure as failure:
        print(f"imsolve: {failure}", file=sys.stderr)
        return 3
    except (ValueError, TypeError, OSError, ImportError, MemoryError, ArithmeticError) as error:
        if os.environ.get("IMSOLVE_TRACEBACK"):
            raise
        print(f"imsolve: error: {explained(error)}", file=sys.stderr)
        return 1
    return 0
