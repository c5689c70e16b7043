"""The projectors for other devices, and torch's transforms."""

import dataclasses
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from oracles import distance
from simulated_device import DEVICE, SimulatedDevice
from torch.autograd import forward_ad

import imsolve
from imsolve.base.limits import MEMORY_LIMIT
from imsolve.cli.main import main
from imsolve.core import devices
from imsolve.ct.execute import cluster
from imsolve.ct.request import Request
from imsolve.ct.settings import Settings
from imsolve.ct.slabs.sizing import Resources, choose_slab_size, choose_slabwise
from imsolve.ct.survey.headers import draft_plan
from imsolve.operators import (
    ConeBeam,
    Convolution,
    Diagonal,
    FanBeam,
    Matrix,
    Operator,
    ParallelBeam,
    SpaceVaryingBlur,
    as_operator,
)
from imsolve.operators.tomography.backends import choice
from imsolve.operators.tomography.backends.plain import PlainLines
from imsolve.priors import L1, TV, GroupL1, HaarL1, HuberTV, NonNegative, Tikhonov
from imsolve.scans.metadata import ScanMetadata
from imsolve.scans.source import open_source
from imsolve.solvers import DiagonalPreconditioner
from imsolve.solvers.names import SOLVERS

pytestmark = pytest.mark.slow

ANGLES = np.arange(8) * np.pi / 4 + np.r_[np.zeros(4), 0.1, 0.2, 0.3, 0.4]
OPERATORS = {
    "fan": lambda: FanBeam((6, 7), ANGLES, 11, 1.5, 20, 35, detector_offset=0.3),
    "parallel": lambda: ParallelBeam((6, 7), ANGLES, 10),
    "cone": lambda: ConeBeam((3, 4, 5), ANGLES, (4, 7), 1.5, 20, 35),
    "blur": lambda: SpaceVaryingBlur.defocus((6, 7), 0.5, 2),
}
each_operator = pytest.mark.parametrize("name", OPERATORS)


def noise(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(len(shape)))


@pytest.mark.parametrize("task", ["agree", "build"])
def test_triton_kernels_agree_with_the_cpu_and_compile(task, tmp_path):
    pytest.importorskip("triton")
    environment = os.environ | {
        "TRITON_INTERPRET": str(int(task == "agree")),
        "TRITON_CACHE_DIR": str(tmp_path),
    }
    done = subprocess.run(
        [sys.executable, Path(__file__).parents[1] / "triton_checks.py", task],
        env=environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr[-3000:]


@pytest.mark.parametrize("name", ["fan", "parallel"])
def test_the_plain_projector_equals_the_compiled_one(name):
    A = OPERATORS[name]()
    x, y, plain = noise(2, *A.in_shape).double(), noise(2, *A.out_shape).double(), PlainLines(A.geometry)
    assert distance(plain.project(x), A(x)) < 1e-9 and distance(plain.back_project(y), A.adjoint(y)) < 1e-9
    on_meta = A(x.float().to("meta"))  # It has no values, so any read of one by the host would raise.
    assert on_meta.is_meta and A.adjoint(on_meta).shape == x.shape


@each_operator
@pytest.mark.filterwarnings("ignore")
def test_torchs_transforms_see_the_operator(name):
    A = OPERATORS[name]()
    x, tangent, *_ = stack = noise(3, *A.in_shape)
    with forward_ad.dual_level():
        assert (
            distance(forward_ad.unpack_dual(A(forward_ad.make_dual(x, tangent)) + 1).tangent, A(tangent))
            < 1e-6
        )
    assert distance(torch.func.jvp(A, (x,), (tangent,))[1], A(tangent)) < 1e-6
    assert distance(torch.func.vmap(A, 1)(stack.movedim(0, 1)), A(stack)) < 1e-6
    assert (
        distance(
            torch.func.vmap(torch.func.grad(lambda u: A(u).square().sum() / 2))(stack), A.adjoint(A(stack))
        )
        < 1e-5
    )
    if hasattr(torch.jit, "trace"):
        assert (
            distance(torch.jit.trace(lambda u: 2 * A(u), x, check_trace=False)(tangent), 2 * A(tangent))
            < 1e-6
        )
    y = A(x.clone().requires_grad_())
    y -= 1
    assert distance(y.detach(), A(x) - 1) < 1e-6


@each_operator
def test_a_whole_graph_compiles(name):
    A = OPERATORS[name]()
    torch.compiler.reset()
    x = noise(*A.in_shape).requires_grad_()
    result = torch.compile(lambda u: A.adjoint(A(u)) + u, fullgraph=True, backend="aot_eager")(x)
    result.sum().backward()
    assert distance(result.detach(), A.adjoint(A(x.detach())) + x.detach()) < 1e-5
    assert distance(x.grad, A.adjoint(A(torch.ones_like(x))) + 1) < 1e-5


@pytest.mark.parametrize("name", ["fan", "parallel", "cone"])
def test_gradients_pass_through_fbp_and_fdk(name):
    A = OPERATORS[name]()
    invert = A.fdk if name == "cone" else A.fbp
    y = noise(*A.out_shape).double().requires_grad_()
    assert distance(invert(y).detach(), invert(y.detach())) < 1e-5
    assert torch.autograd.gradcheck(invert, y, fast_mode=True)


class Gains(Operator):
    def __init__(self, gains):
        super().__init__((4, 5), (4, 5))
        self.gains = gains

    def forward(self, x):
        return self.gains.sum() * x

    adjoint = forward


LEARNED = {
    "subclass": Gains,
    "closure": lambda values: as_operator(lambda x: values * x.flip(0), in_shape=(4, 5), check=False),
    "convolution": lambda psf: Convolution((6, 7), psf),
    "blur": lambda psf: SpaceVaryingBlur((6, 7), psf),
    "attenuation": lambda values: Diagonal(values) @ ParallelBeam((3, 3), ANGLES[:4], 5),
    "matrix": Matrix,
}


@pytest.mark.parametrize("name", LEARNED)
def test_gradients_reach_an_operators_parameters(name):
    def both_ways(values):
        A = LEARNED[name](values)
        return A(noise(*A.in_shape).double()), A.adjoint(noise(*A.out_shape).double())

    assert torch.autograd.gradcheck(both_ways, noise(4, 5).double().requires_grad_(), fast_mode=True)


def test_an_optimisers_updates_show():
    psf, x = torch.nn.Parameter(torch.ones(3, 3)), noise(6, 7)
    for A in (Convolution((6, 7), psf), SpaceVaryingBlur((6, 7), psf)):
        before = A(x).detach()
        with torch.no_grad():
            psf *= 2
        assert distance(A(x).detach(), 2 * before) < 1e-6 and list(A.parameters()) == [psf]


def test_where_no_gradient_can_be_had_it_is_an_error():
    with pytest.raises(ValueError, match="no gradient can reach"):
        ParallelBeam((4, 4), ANGLES, 6, pixel_size=torch.tensor(1.0, requires_grad=True))
    with pytest.raises(ValueError, match="a sparse matrix"):
        Matrix(noise(3, 3).to_sparse().requires_grad_())


def test_inference_mode_and_autocast():
    A, matrix, b = as_operator(lambda x: x.cumsum(0), in_shape=5), noise(9, 5), noise(9)
    with torch.inference_mode():
        assert A.adjoint(torch.ones(5)).tolist() == [5, 4, 3, 2, 1]
    for solver in ("fista", "auto", "gpis"):
        with torch.autocast("cpu"):
            found = imsolve.solve(matrix, b, L1(0.1), solver, epochs=30).x
        assert torch.equal(found, imsolve.solve(matrix, b, L1(0.1), solver, epochs=30).x)


def test_a_closure_is_probed_on_its_own_device():
    values = torch.ones(5, device="meta")
    assert as_operator(lambda x: values * x, in_shape=5, check=False).device.type == "meta"


GENERAL = [
    "auto",
    "fista",
    "pdhg",
    "spdtcm",
    "acc-pd-sgd",
    "spdhg",
    "sgd",
    "svrg",
    "saga",
    "katyusha",
    "rest-katyusha",
    "cgls",
    "sirt",
    "osem",
    "admm",
]


@pytest.mark.parametrize(
    ("name", "solver"),
    [*(("fan", solver) for solver in GENERAL), *((name, "auto") for name in ("cone", "blur", "sparse"))],
)
def test_solvers_stay_on_a_device_without_float64(name, solver):
    make = OPERATORS.get(name, lambda: Matrix(noise(30, 42).relu().to_sparse(), (6, 7)))
    A = make()
    b, priors = (
        A(noise(*A.in_shape).abs()),
        [] if solver in ("cgls", "sirt", "osem") else [TV(0.1), NonNegative()],
    )
    options = {
        "epochs": 15,
        "tol": 1e-6,
        "loss": "emission" if solver == "osem" else "least-squares",
    }
    expected, waits = imsolve.solve(A, b, priors, solver, 4, **options).x, []
    with SimulatedDevice() as device:
        result = imsolve.solve(
            make().to(DEVICE),
            b.to(DEVICE),
            priors,
            solver,
            4,
            callback=lambda now: waits.append(device.waits),
            **options,
        )
        assert result.x.device == DEVICE
    assert distance(result.x.as_subclass(torch.Tensor), expected) < 1e-2
    assert np.diff(waits[1:]).max() == 1  # The first steps also upload tables.


def test_the_sa_factor_and_the_stopping_rule_stay_on_a_device():
    A = OPERATORS["fan"]()
    b, expected = A(noise(6, 7).abs()), imsolve.sa_factor(A, [2, 4]).factors
    with SimulatedDevice():
        far = OPERATORS["fan"]().to(DEVICE)
        assert imsolve.sa_factor(far, [2, 4]).factors == pytest.approx(expected, rel=1e-2)
        assert imsolve.solve(far, b.to(DEVICE), [TV(0.3), NonNegative()], tol=1e-2).status == "converged"


@pytest.mark.parametrize("beam", ["fan", "cone"])
@pytest.mark.parametrize("method", ["tv", "fbp"])
def test_ct_gives_the_same_image_on_a_device(beam, method, tmp_path):
    A = ConeBeam((4, 12, 12), np.arange(20) * np.pi / 10, (4, 16), 2, 60, 120)
    x = np.zeros(A.in_shape, np.float32)
    x[:, 3:8, 4:9] = 0.1
    np.save(tmp_path / "scan.npy", A(x) if beam == "cone" else A(x)[:, 1])
    lengths = {"source_origin": 60, "source_detector": 120, "detector_spacing": 2, "detector_offset": 0}
    options = {
        "arc": (0, 342),
        "tilt": 0,
        "sense": "stated",
        "view_axis": 0,
        "values": "line-integrals",
        "quiet": True,
    }
    options |= lengths | {"beam": beam, "method": method, "tv": 0.01, "epochs": 4, "subsets": 2}
    imsolve.reconstruct(tmp_path / "scan.npy", tmp_path / "near.npy", **options)
    with SimulatedDevice(copies=True) as device:
        imsolve.reconstruct(tmp_path / "scan.npy", tmp_path / "far.npy", device="meta", **options)
    assert device.waits > 3
    assert distance(np.load(tmp_path / "far.npy"), np.load(tmp_path / "near.npy")) < 1e-3


def test_deblur_gives_the_same_image_on_a_device(tmp_path):
    np.save(tmp_path / "in.npy", SpaceVaryingBlur.defocus((20, 24), 1, 2)(noise(20, 24).abs().numpy()))
    command = ["deblur", str(tmp_path / "in.npy"), "--defocus", "1", "2", "--noise", "0.1", "--quiet"]
    assert main([*command, "--out", str(tmp_path / "near.npy")]) == 0
    with SimulatedDevice(copies=True) as device:
        assert main([*command, "--out", str(tmp_path / "far.npy"), "--device", "meta"]) == 0
    assert device.waits > 3
    assert distance(np.load(tmp_path / "far.npy"), np.load(tmp_path / "near.npy")) < 1e-2


@pytest.mark.parametrize(
    ("name", "message"), [("gpu", "device must be"), ("cuda:99", "cannot use the device")]
)
def test_a_device_that_is_not_here_is_refused(name, message):
    with pytest.raises(ValueError, match=message):
        devices.checked_device(name)


def test_workers_go_round_the_gpus_and_each_asks_only_its_own(monkeypatch):
    asked = []
    monkeypatch.setattr(devices, "checked_device", lambda name: asked.append(name) or name)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda index: ((10e9, 4e9)[index], 16e9))
    assert [devices.own_device("cuda", place) for place in range(3)] == ["cuda:0", "cuda:1", "cuda:0"]
    assert cluster.bytes_for_each("cuda", 1, 1, 3) == pytest.approx(0.85 * 4e9) and asked == ["cuda:1"]
    assert cluster.bytes_for_each("cuda", 1, 2, 3) == pytest.approx(0.85 * 5e9)
    assert cluster.bytes_for_each("cuda", 4) == pytest.approx(0.85 * 2.5e9)  # A worker's threads share one.
    assert cluster.bytes_on_machine("cuda", 3) == pytest.approx(0.85 * 4e9)
    assert cluster.bytes_on_machine("cuda:0", 4) == pytest.approx(0.85 * 2.5e9)


def test_first_use_checks_probe_the_gpu_in_use(monkeypatch):
    probed = []
    monkeypatch.setattr(choice, "has_triton_projector", lambda kind, device: probed.append(device))
    A = OPERATORS["cone"]()
    A._backends.get("cuda:1", torch.float32)
    assert probed == ["cuda:1"]


def test_a_lack_of_gpu_memory_is_one_line(cli, tmp_path, monkeypatch):
    def too_large(*arguments):
        raise torch.cuda.OutOfMemoryError("CUDA out of memory.\nTried to allocate")

    np.save(tmp_path / "in.npy", noise(20, 24).abs().numpy())
    monkeypatch.setattr("imsolve.run.driver.Run._step", too_large)
    for command in (
        ("ct", "--beam", "parallel", "--arc", 0, 171, "--view-axis", 0, "--tv", 1),
        ("deblur", "--defocus", 1, 2),
    ):
        said = cli(command[0], tmp_path / "in.npy", *command[1:], "--out", "x.npy", fails=True)
        assert "the GPU ran out of memory" in said.splitlines()[-1]


@pytest.mark.parametrize("prior", [L1(0.1), HaarL1(0.1)])
def test_an_exact_gap_needs_no_float64(prior):
    b = OPERATORS["fan"]()(noise(6, 7).abs())
    expected = imsolve.solve(OPERATORS["fan"](), b, prior, "fista", epochs=30)
    with SimulatedDevice():
        found = imsolve.solve(OPERATORS["fan"]().to(DEVICE), b.to(DEVICE), prior, "fista", epochs=30)
    assert found.gap == pytest.approx(expected.gap, rel=0.05)


def draft_of_a_large_scan(tmp_path, resources, **options):
    """Only the header of its 1000 views of 1000 x 1000 pixels is written."""
    np.lib.format.open_memmap(tmp_path / "scan.npy", "w+", np.uint16, (1000, 1000, 1000))
    known = ScanMetadata(
        source_origin=2000, source_detector=4000, detector_spacing=2, arc=(0, 359.64), view_axis=0
    )
    with open_source(tmp_path / "scan.npy", known) as source:
        plan = draft_plan(Request(source.path, settings=Settings(**options)), source, resources)
        return plan, choose_slab_size(plan, source, resources), choose_slabwise(plan, source, resources)


def test_a_gpu_of_67_gb_holds_a_large_scan_unbinned(tmp_path):
    plan, slab, sizes = draft_of_a_large_scan(tmp_path, Resources(MEMORY_LIMIT, 1, 0.85 * 67e9, "cuda", 20e9))
    assert (plan.binning, slab, sizes.is_on_disk) == (1, 1000, False)
    assert draft_of_a_large_scan(tmp_path, Resources(MEMORY_LIMIT, 1, 10e9, "cuda"))[2].is_on_disk


def test_with_coarse_voxels_a_gpus_memory_goes_to_the_rays(tmp_path):
    coarse = {"size": 250, "pixel_size": 4.0, "prior": "huber"}
    plan, slab, _ = draft_of_a_large_scan(tmp_path, Resources(200, 1, 19e9, "cuda"), **coarse)
    # b, its weights and y alone take 12 bytes for each ray, and a solve needs as much again.
    assert 24 * plan.footprint(plan.slices[:slab]).rays(1000) < 19e9 < 24 * 1000**3


def test_slabs_shrink_to_a_gpus_memory(tmp_path):
    np.save(tmp_path / "scan.npy", np.ones((20, 64, 32), np.float32))
    known = ScanMetadata(
        beam="cone", source_origin=300, source_detector=600, detector_spacing=2, arc=(0, 342)
    )
    with open_source(tmp_path / "scan.npy", known) as source:
        plan = draft_plan(Request(source.path), source, Resources(8))
        assert choose_slab_size(plan, source, Resources(8)) == 64
        assert 8 < choose_slab_size(plan, source, Resources(8, device_bytes=5e6, allows_slabwise=False)) < 32
        with pytest.raises(MemoryError, match="of the GPU's memory"):
            choose_slab_size(plan, source, Resources(8, device_bytes=1e5, allows_slabwise=False))


@pytest.mark.parametrize("solver", ["fista", "spdhg", "acc-pd-sgd"])
def test_other_priors_and_diagonal_steps_wait_once_an_epoch(solver):
    b, waits = OPERATORS["fan"]()(noise(6, 7).abs()), []
    priors = [HuberTV(0.1, 0.1), HaarL1(0.1), GroupL1(0.1, 2), Tikhonov(0.1), NonNegative()]
    chosen = dataclasses.replace(SOLVERS[solver], preconditioner=DiagonalPreconditioner())
    with SimulatedDevice() as device:
        far = OPERATORS["fan"]().to(DEVICE), b.to(DEVICE)
        imsolve.solve(*far, priors, chosen, 2, 5, 0, callback=lambda now: waits.append(device.waits))
    assert np.diff(waits).max() == 1


def test_the_gpu_check_needs_no_library_for_files_or_pictures():
    script = Path(__file__).parents[2] / "benchmarks" / "gpu.py"
    absent = "tqdm h5py matplotlib skimage PIL tifffile pywt astra torchvision pydicom zarr"
    code = (
        f"import runpy, sys; sys.modules.update(dict.fromkeys({absent.split()}));"
        f"sys.path.append({str(script.parent)!r}); runpy.run_path({str(script)!r}, run_name='__main__')"
    )
    flags = ["--device", "cpu", "--sides", "12", "--views", "8"]
    done = subprocess.run([sys.executable, "-c", code, *flags], capture_output=True, text=True)
    assert done.returncode == 0 and "| 12³ |" in done.stdout, done.stderr[-3000:]
