"""Compile the Triton kernels with no GPU, and count the instructions in their loops."""

from __future__ import annotations

import itertools
import re
import subprocess
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import triton
from timing import table
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from imsolve.operators.tomography.backends.triton import analytic, cone, lines, upright
from imsolve.priors.kernels import tv_triton

_TV_BLOCK = {"BLOCK": tv_triton.TV_BLOCK, "AXES": 3, "DESCENDS": True}
#: Each kernel, with how many of its first arguments are arrays, and its block.
KERNELS: dict[Any, tuple[int, dict[str, int]]] = {
    upright.lay_out: (2, upright.LAY_OUT_BLOCK),
    upright.project: (4, upright.PROJECT_BLOCK),
    upright.back_project: (3, upright.BACK_PROJECT_BLOCK),
    cone.project: (4, {"BLOCK": cone.GENERAL_BLOCK}),
    cone.weigh_rays: (4, {"BLOCK": cone.GENERAL_BLOCK}),
    cone.back_project: (3, {"BLOCK": cone.GENERAL_BLOCK}),
    lines.project: (4, lines.stack_block(16)),
    lines.back_project: (4, lines.stack_block(16)),
    analytic.fbp: (3, lines.stack_block(16)),
    analytic.fdk: (4, analytic.FDK_BLOCK),
    tv_triton.variation: (2, _TV_BLOCK),
    tv_triton.dual_step: (2, _TV_BLOCK),
    tv_triton.primal_step: (5, _TV_BLOCK),
}
_FLOATS = {"per_slice", "per_row", "per_column", "inverse_weight", "tau", "extrapolation", "lower", "upper"}


def compiled(kernel: Any, architecture: int, sizes: int | None = None, **changes: int) -> Any:
    """Return the kernel for an architecture such as 90. With `sizes`, each whole number is that constant."""
    arrays, block = KERNELS[kernel]
    names = kernel.arg_names
    constants = {name: value for name, value in (block | changes).items() if name in names}
    signature = {name: "fp32" if name in _FLOATS else "i32" for name in names}
    signature |= dict.fromkeys(names[:arrays], "*fp32")
    if sizes is not None:
        constants = {name: sizes for name in names if signature[name] == "i32"} | constants
    source = ASTSource(kernel, signature | dict.fromkeys(constants, "constexpr"), constants)
    options = {"num_warps": block.get("THREADS", 128) // 32}
    return triton.compile(source, target=GPUTarget("cuda", architecture, 32), options=options)


def dumped(kernel: Any, flag: str) -> str:
    tool = Path(triton.__file__).parent / "backends" / "nvidia" / "bin" / "cuobjdump"
    with tempfile.TemporaryDirectory() as folder:
        (cubin := Path(folder, "kernel.cubin")).write_bytes(compiled(kernel, 90).asm["cubin"])
        return subprocess.run([tool, flag, cubin], capture_output=True, text=True, check=True).stdout


def loops(kernel: Any) -> list[tuple[int, int]]:
    """Return the instructions and the loads of each nested loop, from the innermost, without those within."""
    listed = re.findall(r"/\*([0-9a-f]{4,})\*/\s+(.*?);", dumped(kernel, "-sass"))
    code = {int(address, 16): instruction for address, instruction in listed}
    bodies: list[set[int]] = []
    for address, instruction in code.items():
        jump = re.search(r"BRA.* 0x([0-9a-f]+)", instruction)
        if jump and int(jump[1], 16) < address:
            bodies.append({at for at in code if int(jump[1], 16) <= at <= address})
    own = [outer - inner for inner, outer in itertools.pairwise([set(), *bodies])]
    return [(len(body), sum("LDG" in code[at] for at in body)) for body in own]


class Count(NamedTuple):
    """The instructions and loads are for each voxel and view."""

    name: str
    instructions: float
    loads: float
    registers: int
    spilled_bytes: int


def count(name: str, kernel: Any, voxels: int, inner_rounds: tuple[int, ...] = ()) -> Count:
    """A thread serves so many `voxels`. Loops within that over the views take `inner_rounds`."""
    total = np.zeros(2)
    for body, rounds in zip(loops(kernel), (*inner_rounds, 1), strict=True):
        total = (total + body) * rounds
    usage = dict(re.findall(r"(REG|STACK):(\d+)", dumped(kernel, "-res-usage")))
    return Count(
        name, float(total[0]) / voxels, float(total[1]) / voxels, int(usage["REG"]), int(usage["STACK"])
    )


def counted_kernels() -> list[Count]:
    """With pixels as large as voxels at the axis, an adjoint tries at most three rows of three columns."""
    slices = lines.stack_block(16)["SLICES"]
    return [
        count("Upright cone, projection", upright.project, upright.PROJECT_BLOCK["RUNS"]),
        count("Upright cone, adjoint", upright.back_project, upright.BACK_PROJECT_BLOCK["SLICES"], (3, 3)),
        count("FDK", analytic.fdk, analytic.FDK_BLOCK["SLICES"]),
        count("Any cone, projection", cone.project, 1),
        count("Any cone, adjoint", cone.back_project, 1, (3, 3)),
        count("Stack of fans, projection", lines.project, slices),
        count("Stack of fans, adjoint", lines.back_project, slices, (2,)),
        count("FBP of a stack", analytic.fbp, slices),
    ]


def counts() -> str:
    header = (
        f"For sm_90, by Triton {triton.__version__}",
        "Instructions",
        "Loads",
        "Registers",
        "Spilled bytes",
    )
    return table(header, counted_kernels())
