"""Volumes as other programs write them. ITK says where their voxels lie."""

import itertools
import json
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
from ome_zarr.writer import write_image

VALUES = np.random.default_rng(0).integers(-900, 900, (5, 6, 7)).astype("i2")
TURNS = [
    np.eye(3)[list(order)] * signs
    for order in itertools.permutations(range(3))
    for signs in itertools.product((1, -1), repeat=3)
]


@pytest.fixture
def read(cli):
    """Return a volume's values and its record's image, by way of NRRD, which ITK can check too."""

    def converted(name, *flags):
        cli("convert", name, "--out", "x.nrrd", "--dtype", "float32", *flags)
        image = SimpleITK.ReadImage("x.nrrd")
        return SimpleITK.GetArrayFromImage(image), image.GetSpacing(), image.GetOrigin()

    return converted


def itk_image(direction=TURNS[0]):
    image = SimpleITK.GetImageFromArray(VALUES)
    image.SetSpacing((0.5, 0.75, 2)), image.SetOrigin((10, -20, 30)), image.SetDirection(np.ravel(direction))
    return image


def assert_same(found, image):
    image = SimpleITK.DICOMOrient(image, "LPS")
    assert np.array_equal(found[0], SimpleITK.GetArrayFromImage(image))
    assert np.allclose(found[1:], (image.GetSpacing(), image.GetOrigin()), atol=1e-4)


@pytest.mark.parametrize("name", ["v.nii", "v.nii.gz", "v.nrrd", "v.nhdr"])
def test_axes_in_any_order_and_direction(read, name):
    for number, turn in enumerate(TURNS[len(name) % 3 :: 3]):
        SimpleITK.WriteImage(itk_image(turn), name, useCompression=bool(number % 2))
        assert_same(read(name), itk_image(turn))


def write_dicom_series(image, compressor="", modality="CT", shear=0):
    Path("series").mkdir()
    writer = SimpleITK.ImageFileWriter()
    writer.KeepOriginalImageUIDOn(), writer.SetImageIO("GDCMImageIO")
    writer.SetUseCompression(bool(compressor)), writer.SetCompressor(compressor)
    cosines = np.reshape(image.GetDirection(), (3, 3)).T[:2].ravel()
    for level in range(image.GetDepth()):
        one = image[:, :, level]
        place = np.add(image.TransformIndexToPhysicalPoint((0, 0, level)), (0, shear * level, 0))
        tags = {"0020|0032": place, "0020|0037": cosines, "0020|000e": ["1.2.3"], "0008|0060": [modality]}
        tags["0028|1054"] = ["HU"] * (modality == "CT")
        for tag, values in tags.items():
            one.SetMetaData(tag, "\\".join(map(str, values)))
        writer.SetFileName(f"series/IM{3 * level % 5}")
        writer.Execute(one)


@pytest.mark.parametrize(
    ("turn", "compressor", "modality"), [(0, "", "CT"), (27, "JPEG", "CT"), (13, "", "MR")]
)
def test_a_plain_folder_of_dicom(read, turn, compressor, modality):
    image = itk_image(TURNS[turn])
    write_dicom_series(image, compressor, modality)
    Path("series/notes.txt").write_text("no image")
    assert_same(read("series"), image)
    quantity = json.loads(Path("x.json").read_text())["image"]["quantity"]
    assert quantity == ("Hounsfield units" if modality == "CT" else None)


def test_each_dicom_slice_has_its_own_scale(cli):
    write_dicom_series(itk_image())
    one = pydicom.dcmread("series/IM3")
    one.RescaleSlope = 100.5
    one.save_as("series/IM3")
    cli("convert", "series", "--out", "x.npy")
    assert np.array_equal(np.load("x.npy"), VALUES * np.array([1, 100.5, 1, 1, 1])[:, None, None])


def test_what_a_straight_grid_cannot_hold_is_named(cli):
    write_dicom_series(itk_image(), shear=0.3)
    assert "sheared" in cli("convert", "series", "--out", "x.npy", fails=True)
    SimpleITK.WriteImage(itk_image([[0.8, -0.6, 0], [0.6, 0.8, 0], [0, 0, 1]]), "v.nii")
    assert "oblique" in cli("convert", "v.nii", "--out", "x.npy", fails=True)


def test_nifti_2_and_nrrd_in_ras(read):
    affine = np.diag([0.5, 0.75, 2, 1])
    nibabel.save(nibabel.Nifti2Image(VALUES.T[..., None], affine), "v.nii")
    nrrd.write("v.nrrd", VALUES.T, {"space": "RAS", "space directions": affine[:3, :3]})
    for name in ("v.nii", "v.nrrd"):
        values, *placing = read(name)
        assert np.array_equal(values, VALUES[:, ::-1, ::-1])
        assert np.allclose(placing, [(0.5, 0.75, 2), (-3, -3.75, 0)])


def write_with_sizes(kind):
    """Write voxels of 0.5 x 0.75 x 2 mm, and return the name."""
    if kind == "imagej":
        metadata = {"axes": "ZYX", "unit": "mm", "zunit": "micron", "spacing": 2000}
        tifffile.imwrite("v.tif", VALUES, imagej=True, resolution=(2, 4 / 3), metadata=metadata)
    elif kind == "ome":
        sizes = {"X": (0.5, "mm"), "Y": (750, "µm"), "Z": (0.2, "cm")}
        metadata = {
            f"PhysicalSize{k}{end}": one
            for k in sizes
            for end, one in zip(("", "Unit"), sizes[k], strict=True)
        }
        tifffile.imwrite("v.tif", VALUES, ome=True, compression="zlib", metadata={"axes": "ZYX", **metadata})
    elif kind == "spacings":
        header = "NRRD0004\ntype: short\ndimension: 3\nsizes: 7 6 5\nspacings: 500 750 2000\nendian: big\n"
        header += 'units: "um" "um" "um"\nencoding: raw\nline skip: 1\n\na remark\n'
        Path("v.nrrd").write_bytes(header.encode() + VALUES.astype(">i2").tobytes())
    elif kind == "hdf5":
        with h5py.File("v.h5", "w") as file:
            file.create_dataset("t0/raw", data=VALUES, chunks=(2, 3, 3)).attrs["element_size_um"] = (
                2000,
                750,
                500,
            )
    elif kind == "vgi":
        Path("v.vol").write_bytes(bytes(16) + VALUES[::-1].tobytes())
        Path("v.vgi").write_text(
            "{volume1}\n[representation]\nsize = 7 6 5\ndatatype = signed integer\nbitsperelement = 16\n"
            "[file1]\nSkipHeader = 16\nMirror = 0 0 1 0\nName = D:\\scans\\v.vol\n{volumeprimitive1}\n"
            "[geometry]\nresolution = 0.5 0.75 2\nunit = mm\n{scene}\n[light]\nsize = 1\nname = lamp\n"
            "[geometry]\nresolution = 1 1 1\n"
        )
        return "v.vgi"
    else:
        group = zarr.open_group("v.zarr", mode="w")
        axes = [
            {"name": "c", "type": "channel"},
            *({"name": k, "type": "space", "unit": "millimeter"} for k in "zyx"),
        ]
        write_image(VALUES[None], group, axes=axes)
        notes = dict(group.attrs)
        image = notes.get("ome", notes)["multiscales"][0]
        image["axes"] = axes
        image["datasets"][0]["coordinateTransformations"] = [{"type": "scale", "scale": [1, 2, 1, 1]}]
        image["coordinateTransformations"] = [{"type": "scale", "scale": [1, 1, 0.75, 0.5]}]
        group.attrs.put(notes)
    return next(Path().glob("v.*"))


@pytest.mark.parametrize("kind", ["imagej", "ome", "spacings", "hdf5", "vgi", "zarr"])
def test_each_axis_has_its_own_size_and_unit(read, kind):
    values, sizes, _ = read(write_with_sizes(kind))
    assert np.array_equal(values, VALUES) and np.allclose(sizes, (0.5, 0.75, 2))


@pytest.mark.parametrize(
    "name",
    ["y.tif", "y.ome.tif", "y_%d.tif", "y.h5", "y.zarr", "y.ome.zarr", "y.nii", "y.dcm", "y.raw", "y.npy"],
)
def test_every_format_keeps_pixels_that_are_not_square(cli, read, name):
    SimpleITK.WriteImage(itk_image(), "v.nii")
    cli("convert", "v.nii", "--out", name)
    assert_same(read(name), itk_image())


def test_a_missing_spacing_is_said(cli):
    tifffile.imwrite("v.ome.tif", VALUES, metadata={"axes": "ZYX", "PhysicalSizeX": 2, "PhysicalSizeY": 2})
    assert "no distance between" in cli("convert", "v.ome.tif", "--out", "x.npy", "--strict", fails=True)
    cli("convert", "v.ome.tif", "--out", "x.npy", "--strict", "--slice-spacing", 3)


def test_tiffs_that_are_appended_numbered_or_calibrated(read):
    for level, image in enumerate(VALUES):
        tifffile.imwrite("v.tif", image, append=True), tifffile.imwrite(f"s{74 + level:03d}.tif", image)
    metadata = {"axes": "ZYX", "cf": 0, "c0": -32768.0, "c1": 1.0, "vunit": "HU"}
    tifffile.imwrite("hu.tif", (VALUES.astype(int) + 32768).astype("u2"), imagej=True, metadata=metadata)
    assert all(np.array_equal(read(name)[0], VALUES) for name in ("v.tif", "s%03d.tif", "hu.tif"))


@pytest.mark.parametrize("name", ["v.nrrd", "v.nii"])
def test_what_another_program_changed_wins_over_our_notes(cli, read, name):
    np.save("in.npy", VALUES / 7)
    cli("convert", "in.npy", "--out", name, "--dtype", "uint16", "--pixel-size", 0.1, "--unit", "mm")
    image = SimpleITK.ReadImage(name)
    changed = SimpleITK.Cast(image, SimpleITK.sitkFloat32) * 2
    changed.SetSpacing((3, 3, 4))
    for key in image.GetMetaDataKeys() if name == "v.nrrd" else ():
        changed.SetMetaData(key, image.GetMetaData(key))
    SimpleITK.WriteImage(changed, name)
    assert_same(read(name), changed)


@pytest.mark.parametrize("name", ["a::b.ome.zarr", "a:b.raw", "scan_50%dose.tif"])
def test_odd_names_are_only_names(cli, read, name):
    np.save("in.npy", VALUES)
    cli("convert", "in.npy", "--out", name)
    assert Path(name).exists() and np.array_equal(read(name.replace(".raw", ".vgi"))[0], VALUES)


def test_what_is_too_large_or_too_fine_is_refused_by_name(cli):
    np.save("wide.npy", np.zeros((1, 2, 70000), "f4"))
    assert "65535" in cli("convert", "wide.npy", "--out", "x.dcm", fails=True)
    assert "wide.npy" in cli("convert", "wide.npy", "--out", "x.nii", "--memory-limit", 0.001, fails=True)
    flags = "--dtype", "uint16", "--window", 0, 1e-320
    assert "--window" in cli("convert", "wide.npy", "--out", "x.nii", *flags, fails=True)
