"""Each format is read back by other libraries, which must find the values,
the voxel size and the handedness.
"""

import json
import shutil
from pathlib import Path

import h5py
import nibabel
import nrrd
import numpy as np
import pydicom
import pytest
import SimpleITK
import tifffile
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from ome_zarr.io import parse_url
from ome_zarr.reader import Reader
from processes import run_python
from simulated import write_exchange

import imsolve
from imsolve.files.encoding import Encoder, Encoding
from imsolve.files.volume_formats.registry import open_volume, write_volume
from imsolve.files.volumes import Grid, Layout

NAMES = (
    "v.npy", "v.tif", "v.ome.tif", "v.h5", "v.zarr", "v.ome.zarr", "v.nii", "v.nii.gz", "v.nrrd", "v.dcm",
    "v.raw", "v.vol", "s/v_%04d.tif", "s/v_%d.dcm",
)  # fmt: skip
CASES = [
    (name, dtype)
    for name in NAMES
    for dtype in ("float32", "uint16", "int16", "uint8")
    if "16" in dtype or "dcm" not in name
]
#: A corner, and a mark along the columns, the rows and the slices from it: a right-handed screw.
MARKS = {0.4: (1, 2, 3), 0.6: (1, 2, 9), 0.8: (1, 7, 3), 1.0: (10, 2, 3)}
CHIRAL = np.random.default_rng(0).uniform(-0.1, 0.2, (12, 9, 11)).astype(np.float32)
for value, place in MARKS.items():
    CHIRAL[place] = value
LENGTHS = "--pixel-size", 20, "--slice-spacing", 30, "--unit", "um"


@pytest.fixture
def converted(cli):
    """Convert the phantom, and return its record's "image"."""
    np.save("chiral.npy", CHIRAL)

    def convert(name, *flags):
        record = cli("convert", "chiral.npy", "--out", name, *LENGTHS, *flags).split()[-1]
        return json.loads(Path(name).with_name(record).read_text())["image"]

    return convert


def by_itk(name):
    """Return the values, and the 3 x 3 matrix of the steps in space for a column, a row and a slice."""
    if "dcm" in name:
        image = SimpleITK.ReadImage(SimpleITK.ImageSeriesReader.GetGDCMSeriesFileNames(name.split("/")[0]))
    else:
        image = SimpleITK.ReadImage(name)
    return SimpleITK.GetArrayFromImage(image), np.reshape(image.GetDirection(), (3, 3)) * image.GetSpacing()


def by_nibabel(name):
    image = nibabel.load(name)
    assert image.header.get_xyzt_units()[0] == "mm" and np.allclose(image.get_qform(), image.get_sform())
    return image.get_fdata().T, image.affine[:3, :3]


def by_pynrrd(name):
    values, header = nrrd.read(name, index_order="C")
    if "old min" in header:
        limits = np.iinfo(values.dtype)
        values = np.interp(values, (limits.min, limits.max), (header["old min"], header["old max"]))
    return values, header["space directions"].T


def by_pydicom(name):
    images = sorted(
        map(pydicom.dcmread, Path(name.split("/")[0]).glob("*.dcm")), key=lambda one: one.InstanceNumber
    )
    assert len({one.SOPInstanceUID for one in images}) == len(images)
    assert all(one.file_meta.MediaStorageSOPInstanceUID == one.SOPInstanceUID for one in images)
    across, down = np.reshape(images[0].ImageOrientationPatient, (2, 3)) * float(images[0].PixelSpacing[0])
    up = np.subtract(images[1].ImagePositionPatient, images[0].ImagePositionPatient)
    values = [pydicom.pixels.apply_modality_lut(one.pixel_array, one) for one in images]
    return np.array(values), np.column_stack([across, down, up])


def by_tifffile(name):
    files = sorted(Path().glob(name.replace("%04d", "*")))
    with tifffile.TiffFile(files[0]) as tiff:
        if tiff.is_ome:
            image = tifffile.xml2dict(tiff.ome_metadata)["OME"]["Image"]
            notes = json.loads(image["Description"])
            sizes = [image["Pixels"][f"PhysicalSize{axis}"] for axis in "XYZ"]
        else:
            notes = tiff.imagej_metadata
            sizes = [*(1 / np.array(tiff.pages[0].resolution)), notes.get("spacing", notes["slice_spacing"])]
    values = np.squeeze([tifffile.imread(file) for file in files])
    return values * notes.get("scale", 1.0) + notes.get("offset", 0), np.diag(sizes) / 1000


def by_ome_zarr(name):
    (node,) = Reader(parse_url(name))()
    assert {axis["unit"] for axis in node.metadata["axes"]} == {"micrometer"}
    notes = node.zarr.zgroup if "scale" in node.zarr.zgroup else zarr.open(name).attrs
    sizes = node.metadata["coordinateTransformations"][0][0]["scale"][::-1]
    return np.asarray(node.data[0]) * notes.get("scale", 1.0) + notes.get("offset", 0), np.diag(sizes) / 1000


READERS = [
    *((by_itk, name, "float32") for name in ("v.nii", "v.nii.gz", "v.nrrd")),
    *((by_itk, name, dtype) for name in ("v.nii", "v.dcm", "s/v_%d.dcm") for dtype in ("uint16", "int16")),
    *(
        (reader, name, dtype)
        for reader, names in {
            by_nibabel: ("v.nii", "v.nii.gz"),
            by_pynrrd: ("v.nrrd",),
            by_pydicom: ("v.dcm", "s/v_%d.dcm"),
            by_tifffile: ("v.tif", "v.ome.tif", "s/v_%04d.tif"),
            by_ome_zarr: ("v.ome.zarr",),
        }.items()
        for name, dtype in CASES
        if name in names
    ),
]


def rounding(dtype):
    return 1e-6 if dtype == "float32" else 1e-6 + 0.5 * 1.1 / (2 ** np.iinfo(dtype).bits - 1)


@pytest.mark.parametrize(("reader", "name", "dtype"), READERS)
def test_another_library_reads_it(converted, reader, name, dtype):
    converted(name, "--dtype", dtype)
    values, steps = reader(name)
    assert np.abs(values - CHIRAL).max() <= rounding(dtype)
    corner, *ends = (steps @ np.argwhere(np.abs(values - value) < 0.01)[0][::-1] for value in MARKS)
    arms = np.array(ends) - corner
    assert np.linalg.norm(arms, axis=1) == pytest.approx([6 * 0.02, 5 * 0.02, 9 * 0.03], 1e-5)
    assert np.linalg.det(arms) > 0


def test_the_vgi_header_describes_its_raw_file(converted):
    image = converted("v.raw", "--dtype", "uint16")
    lines = Path("v.vgi").read_text().splitlines()
    wanted = {"Size = 11 9 12", "Name = v.raw", "Datatype = unsigned integer", "resolution = 0.02 0.02 0.03"}
    assert wanted <= set(lines)
    values = np.fromfile("v.raw", "<u2").reshape(12, 9, 11) * image["scale"] + image["offset"]
    assert np.abs(values - CHIRAL).max() <= rounding("uint16")


@pytest.mark.parametrize(("name", "dtype"), CASES)
def test_a_volume_comes_back_with_its_grid_and_its_record(cli, converted, name, dtype):
    converted(name, "--dtype", dtype, "--roi", "1:,2:", "--slices", "1:")
    if name != "v.npy":  # That has no room for anything but its values.
        next(Path(name).parent.glob("v*.json")).unlink()
    cli("convert", name, "--out", "back.nrrd", "--dtype", "float32")
    image = SimpleITK.ReadImage("back.nrrd")
    assert np.abs(SimpleITK.GetArrayFromImage(image) - CHIRAL[1:, 1:, 2:]).max() <= rounding(dtype)
    assert image.GetSpacing() == pytest.approx((0.02, 0.02, 0.03))
    assert image.GetOrigin() == pytest.approx((0.04, 0.02, 0.03))
    made_from = json.loads(image.GetMetaData("imsolve_record"))["made_from"]
    assert made_from is None if name in ("v.raw", "v.vol") else made_from["options"]["roi"] == "1:,2:"


@pytest.mark.parametrize("name", ["v.tif", "v.nii.gz", "v.dcm", "v.npy"])
def test_integers_pass_through_a_conversion_unchanged(cli, converted, name):
    converted("first.h5", "--dtype", "uint16")
    cli("convert", "first.h5", "--out", name)
    cli("convert", name, "--out", "last.h5")
    first, last = (h5py.File(one)["image"] for one in ("first.h5", "last.h5"))
    assert last.dtype == "uint16" and np.array_equal(first, last)
    assert last.attrs["scale"] == pytest.approx(first.attrs["scale"])


def test_a_cropped_and_binned_volume_stays_in_its_place(converted):
    converted("v.nii", "--roi", "1:9,2:9", "--slices", "3:", "--bin", 2)
    image = SimpleITK.ReadImage("v.nii")
    means = CHIRAL[3:11, 1:9, 2:8].reshape(4, 2, 4, 2, 3, 2).mean((1, 3, 5))
    assert np.allclose(SimpleITK.GetArrayFromImage(image), means, atol=1e-6)
    assert image.GetSpacing() == pytest.approx((0.04, 0.04, 0.06))
    assert image.GetOrigin() == pytest.approx((2.5 * 0.02, 1.5 * 0.02, 3.5 * 0.03))


def test_the_pyramid_holds_means(cli):
    np.save("a.npy", volume := np.random.default_rng(0).random((6, 300, 261), np.float32))
    cli("convert", "a.npy", "--out", "a.ome.zarr", "--pixel-size", 2, "--unit", "mm")
    (node,) = Reader(parse_url("a.ome.zarr"))()
    assert [level.shape for level in node.data] == [(6, 300, 261), (3, 150, 130), (1, 75, 65)]
    assert np.allclose(node.data[2], volume[:4, :, :260].reshape(1, 4, 75, 4, 65, 4).mean((1, 3, 5)))
    scale, shift = node.metadata["coordinateTransformations"][2]
    assert (scale["scale"], shift["translation"]) == ([8, 8, 8], [3, 3, 3])


def test_hounsfield_units(cli, converted):
    assert converted("v.dcm", "--water", 0.4)["quantity"] == "Hounsfield units"
    first = pydicom.dcmread("v.dcm/slice_00001.dcm")
    assert (first.RescaleType, first.RescaleSlope, first.RescaleIntercept) == ("HU", 1, 0)
    assert (first.pixel_array[2, 3], first.pixel_array[7, 3]) == (0, 1000)
    assert "already" in cli("convert", "v.dcm", "--out", "again.nii", "--water", 0.4, fails=True)


def test_the_clipped_share_is_said(cli):
    np.save("a.npy", np.arange(1000, dtype=np.float32).reshape(10, 10, 10))
    command = "convert", "a.npy", "--out", "a.tif", "--dtype", "uint8", "--window"
    assert "clips 74.000% of the voxels below and 0.400% above" in cli(*command, 740, 995, "--strict")
    assert "10.0% of the voxels lie above the window" in cli(*command, 644, 899, "--strict", fails=True)
    assert "nearly all voxels" in cli(*command, 2000, 3000, "--strict", fails=True)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(0, 99), st.sampled_from(["uint8", "int16", "uint16"]), st.integers(-12, 12), st.booleans())
def test_the_found_window_ignores_a_few_wild_voxels(seed, dtype, exponent, has_nan):
    values = np.random.default_rng(seed).normal(3, 1, (8, 64, 64)).astype(np.float32) * 10.0**exponent
    values[0, 0, :3] = 1e4 * values.max(), np.inf, np.nan if has_nan else -1e4 * values.max()
    layout = Layout(Grid(values.shape, 1, 1, "mm"))
    encoder = Encoder(layout, values.__getitem__, Encoding(dtype), Path("v.tif"))
    restored = np.array(list(encoder.slices())) * encoder.layout.scale + encoder.layout.offset
    is_kept = np.abs(restored - values) <= 0.51 * encoder.layout.scale
    assert np.ptp(encoder.window) < 12 * 10.0**exponent
    assert 3 / values.size <= sum(encoder.clipped) == pytest.approx(1 - is_kept.mean())
    assert sum(encoder.clipped) < 3e-4


@pytest.mark.parametrize("name", [*NAMES[1:], "v.png"])
@pytest.mark.parametrize("shape", [(1, 5, 3), (4, 3)])
def test_one_slice_and_awkward_text(tmp_path, name, shape):
    record = json.dumps({"scan": 'C:\\new\\Größe <a>&"b"\n=1:=2 {x}'})
    values = np.arange(np.prod(shape)).reshape(-1, *shape[-2:])
    (tmp_path / "s").mkdir()
    layout = Layout(Grid(shape, 2, 2, "mm"), "uint8" if "png" in name else "uint16", record=record)
    write_volume(tmp_path / name, layout, values)
    with open_volume(tmp_path / name) as volume:
        assert volume.layout.grid.depth == 1 and np.array_equal(volume.values(0), values[0])
        if name not in ("v.raw", "v.vol", "v.png"):
            assert json.loads(volume.layout.record) == json.loads(record)


def test_a_name_stays_one_value_in_dicom(converted):
    converted("Größe^2=3.dcm")
    first = pydicom.dcmread("Größe^2=3.dcm/slice_00000.dcm")
    assert (first.PatientID, first.PatientName.family_name) == ("Größe_2_3", "Größe_2_3")


@pytest.mark.parametrize("name", NAMES)
def test_the_command_writes_each_format_and_finds_it_finished(cli, tmp_path, no_preview, name):
    scan = write_exchange(tmp_path / "s.h5", 5)
    options = {"method": "fbp", "slab": 2, "detector_spacing": 2, "unit": "mm", "quiet": True}
    imsolve.reconstruct(scan, "plain.npy", **options)
    record = imsolve.reconstruct(scan, name, dtype="uint16", water=0.025, **options)
    cli("convert", name, "--out", "back.npy", "--dtype", "float32")
    assert (
        np.abs(np.load("back.npy") - np.maximum(1000 * (np.load("plain.npy") / 0.025 - 1), -1024)).max()
        < 0.51
    )
    assert json.loads(Path("back.json").read_text())["made_from"]["settings"] == record["settings"]
    assert imsolve.reconstruct(scan, name, dtype="uint16", water=0.025, resume=True, **options) == record
    imsolve.reconstruct(scan, name, slices=":2", **options)
    with open_volume(Path(name)) as volume:
        assert volume.layout.grid.shape == (2, 32, 32)
    assert not [*tmp_path.rglob("*.partial"), *tmp_path.rglob(".*")]


@pytest.mark.parametrize(
    ("out", "theirs"),
    [
        ("v.nii.gz", "v.nii.gz"),
        ("v.nrrd", "v.nrrd"),
        ("v.raw", "v.raw"),
        ("v.raw", "v.vgi"),
        ("v.dcm", "v.dcm/IM1.dcm"),
        ("s/v_%04d.tif", "s/v_0100.tif"),
    ],
)
def test_a_file_that_is_not_ours_needs_overwrite(cli, converted, out, theirs):
    Path(theirs).parent.mkdir(exist_ok=True)
    tifffile.imwrite(theirs, np.ones((4, 4), np.uint16))
    assert "--overwrite" in cli("convert", "chiral.npy", "--out", out, fails=True)
    assert tifffile.imread(theirs).shape == (4, 4)
    converted(out, "--overwrite")


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("v.tif --out v.tif --overwrite", "would replace the input"),
        ("v.raw --out v.vol --overwrite", "would replace the input"),
        ("v.tif --out x.dcm --dtype float32", "holds int16 or uint16"),
        ("v.tif --out x.tif --window 0 1", "give --dtype too"),
        ("v.tif --out x.tif --dtype uint8 --window 1 0", "from a lower value"),
        ("v.tif --out x.tif --water 0", "water"),
        ("v.tif --out x.tif --bin 10", "the slices are 9 x 11"),
        ("v.tif --out x.tif --roi 0:10,0:5", "9 x 11 pixels"),
        ("v.tif --out x.png", "one slice"),
        ("v.tif --out x.mha", "extension"),
        ("gone.nii --out x.tif", "no such file"),
    ],
)
def test_what_cannot_be_done_is_refused(cli, converted, flags, cause):
    converted("v.tif")
    converted("v.raw")
    assert cause in cli("convert", *flags.split(), fails=True)
    assert not list(Path().glob("x.*"))


@pytest.mark.parametrize("name", [name for name in NAMES if "zarr" not in name])
def test_a_volume_that_is_cut_short_is_refused(cli, converted, name):
    converted(name)
    file = sorted(Path().glob(name.replace("v.dcm", "v.dcm/*").replace("%04d", "*").replace("%d", "*")))[-1]
    file.write_bytes(file.read_bytes()[: file.stat().st_size * 2 // 5])
    assert file.name in cli("convert", name, "--out", "x.npy", fails=True)
    assert not list(Path().glob("x.*"))


@pytest.mark.parametrize("name", ["v.nii.gz", "v.nrrd"])
def test_a_volume_from_itk_keeps_its_handedness(cli, name):
    image = SimpleITK.GetImageFromArray(CHIRAL)
    image.SetSpacing((2, 2, 3))
    SimpleITK.WriteImage(image, name, useCompression=True)
    assert "voxels of 3 x 2 x 2 mm" in cli("convert", name, "--out", "x.npy", "--dtype", "uint16")
    assert np.corrcoef(np.load("x.npy").ravel(), CHIRAL.ravel())[0, 1] > 0.9999
    image.SetDirection((1, 0, 0, 0, 1, 0, 0, 0, -1))
    SimpleITK.WriteImage(image, name)
    cli("convert", name, "--out", "y.npy")
    assert np.array_equal(np.load("y.npy"), CHIRAL[::-1])


@pytest.mark.parametrize("suffix", [".tif", ".h5", ".zarr"])
def test_a_volume_of_the_first_release_converts(cli, suffix):
    old = Path(__file__).parents[1] / f"formats/volume-1{suffix}"
    cli("convert", old, "--out", "x.npy")
    assert np.array_equal(np.load("x.npy"), tifffile.imread(old.with_suffix(".tif")))


def test_an_old_volume_may_be_mirrored(cli):
    for suffix in (".npy", ".json"):
        shutil.copy(Path(__file__).parents[1] / f"formats/release-0.2/cone-2{suffix}", ".")
    assert "mirror image" in cli("convert", "cone-2.npy", "--out", "x.nii", "--strict", fails=True)


def test_converting_needs_no_torch(converted):
    code = """
        import sys
        from imsolve.cli.main import main
        assert main(["convert", "chiral.npy", "--out", "x.nii", "--quiet"]) == 0
        print("torch" in sys.modules)
    """
    assert run_python(code).strip() == "False"
