"""Files as beamlines and cameras write them give the right values, or a refusal that names the cause."""

import shutil
import struct
import warnings
import zlib

import h5py
import hdf5plugin
import numpy as np
import PIL.Image
import pydicom
import pydicom.data
import pytest
import tifffile
from oracles import distance
from simulated import (
    BINS,
    DEGREES,
    SINOGRAM,
    VIEWS,
    counted,
    stack,
    write_exchange,
    write_nested,
    write_series,
)

import imsolve
from imsolve import read_scan
from imsolve.base.limits import MEMORY_LIMIT
from imsolve.data import read_dicom
from imsolve.files.images import read_photograph

DATA, FLATS, DARKS = counted()
FRAMES, KEYS = np.concatenate([DARKS, FLATS, DATA]), np.repeat([2, 1, 0], [5, 5, VIEWS])
ARC = {"beam": "parallel", "arc": (0, DEGREES[-1])}


def write_nxtomo(path, fields=(), entry="entry0000", frames=FRAMES, mode="w", **attributes):
    """`fields` are by path below the entry; a pair is a value and its attributes, or its unit."""
    everything = {
        "instrument/detector/data": frames,
        "instrument/detector/image_key": KEYS,
        "sample/rotation_angle": (np.concatenate([np.zeros(10), DEGREES]), "degree"),
    } | dict(fields)
    with h5py.File(path, mode) as file:
        group = file.create_group(entry)
        group.attrs.update({"NX_class": "NXentry", **attributes})
        for name, value in everything.items():
            value, notes = value if isinstance(value, tuple) else (value, {})
            group[name] = value
            if notes:
                group[name].attrs.update(notes if isinstance(notes, dict) else {"units": notes})
        group["data/data"] = h5py.SoftLink(f"/{entry}/instrument/detector/data")
    return path


def is_the_scan(scan):
    return distance(scan.sinogram, stack(3)) < 2e-3 and np.allclose(scan.angles, np.deg2rad(DEGREES))


@pytest.mark.parametrize(
    ("unit", "per_mm"),
    [
        ("mm", 1),
        ("millimeter", 1),
        ("Metres", 1e-3),
        ("micrometer", 1e3),
        ("µm", 1e3),
        (np.bytes_(b"\xb5m"), 1e3),
        ("cm", 0.1),
        ("nanometres", 1e6),
    ],
)
def test_a_nexus_cone_beam_in_any_unit(tmp_path, unit, per_mm):
    lengths = {
        "instrument/detector/x_pixel_size": 0.4,
        "sample/x_pixel_size": 0.1,
        "instrument/source/distance": -100,
        "instrument/detector/distance": 300,
    }
    path = write_nxtomo(tmp_path / "s.nx", {name: (mm * per_mm, unit) for name, mm in lengths.items()})
    cone, parallel = read_scan(path, slices="central"), read_scan(path, beam="parallel")
    found = (
        cone.detector_spacing,
        cone.pixel_size,
        cone.source_origin,
        cone.source_detector,
        parallel.pixel_size,
    )
    assert found == pytest.approx((0.4, 0.1, 100, 400, 0.1))


@pytest.mark.parametrize(
    ("fields", "message", "remedy"),
    [
        (
            {"instrument/detector/x_pixel_size": (1, "furlong")},
            "'furlong'.*no known unit of length",
            {"detector_spacing": 1},
        ),
        (
            {"sample/rotation_angle": (np.r_[np.zeros(10), DEGREES], "gon")},
            "'gon'.*no known unit of angle",
            {"angle_unit": "degrees"},
        ),
        (
            {"instrument/source/distance": -9, "instrument/detector/distance": 9},
            "distances have no unit",
            {"beam": "parallel"},
        ),
    ],
)
def test_an_unknown_unit_is_an_error_that_a_flag_mends(tmp_path, fields, message, remedy):
    with pytest.raises(ValueError, match=message):
        read_scan(path := write_nxtomo(tmp_path / "s.nx", fields))
    assert is_the_scan(read_scan(path, **remedy))


def test_alignment_frames_are_no_views(tmp_path):
    fields = {
        "instrument/detector/image_key": np.r_[KEYS, 0, 0],
        "instrument/detector/image_key_control": np.r_[KEYS, -1, -1],
        "sample/rotation_angle": (np.r_[np.zeros(10), DEGREES, 90, 0], "degree"),
    }
    scan = read_scan(write_nxtomo(tmp_path / "s.nx", fields, frames=np.concatenate([FRAMES, DATA[:2]])))
    assert is_the_scan(scan)
    assert "2 alignment frames" in " ".join(scan.notes)


def turn(axis, degrees=180):
    notes = {"transformation_type": "rotation", "units": "deg", "vector": np.eye(3)["xyz".index(axis)]}
    return {f"instrument/detector/transformations/r{axis}": (degrees, notes)}


@pytest.mark.parametrize(
    ("fields", "attributes", "axes"),
    [
        (turn("y"), {"NeXus_Coordinate_System": "McStas", "version": 2.1}, (2,)),
        (turn("x"), {}, (1,)),
        (turn("x") | turn("y") | turn("z", 0), {}, (1, 2)),
        (turn("z"), {"version": 1.3}, (2,)),
        (turn("y"), {"version": 1.3}, (1,)),
        ({"instrument/detector/x_flipped": True, "instrument/detector/y_flipped": False}, {}, (2,)),
    ],
)
def test_a_flipped_detector(tmp_path, fields, attributes, axes):
    path = write_nxtomo(tmp_path / "s.nx", fields, frames=np.flip(FRAMES, axes), **attributes)
    assert is_the_scan(read_scan(path))
    assert distance(read_scan(path, slices="0:2").sinogram, stack(3)[:2]) < 2e-3


def test_a_turned_detector_and_a_moving_sample_are_named(tmp_path):
    with pytest.raises(ValueError, match="turns the detector by 90 degrees"):
        read_scan(write_nxtomo(tmp_path / "s.nx", turn("z", 90)))
    helix = {
        "instrument/detector/x_pixel_size": (1, "um"),
        "sample/y_translation": (np.arange(50) / 1e3, "mm"),
    }
    with pytest.warns(UserWarning, match="y_translation moves the sample by 39 pixels"):
        read_scan(write_nxtomo(tmp_path / "s.nx", helix))


def test_several_entries_need_a_default_or_an_answer(tmp_path):
    path = write_nxtomo(
        tmp_path / "s.nx", {"instrument/detector/x_pixel_size": (9, "mm")}, frames=FRAMES[:, ::-1]
    )
    write_nxtomo(path, entry="entry0001", mode="a")
    with pytest.raises(ValueError, match=r"several scans: entry0000, entry0001.*--dataset"):
        read_scan(path)
    for name in ("entry0001", "/entry0001/data/data"):
        scan = read_scan(path, dataset=name)
        assert is_the_scan(scan)
        assert scan.unit == "pixel"
    with h5py.File(path, "a") as file:
        file.attrs["default"] = "entry0001"
    assert is_the_scan(read_scan(path))


def test_virtual_datasets_are_followed_to_their_end(tmp_path):
    path = write_nested(tmp_path)
    assert is_the_scan(read_scan(path))
    for name, frames, message in (
        ("frames", DATA[:9], "cut short"),
        ("other", DATA, "frames in raw/frames.h5, which is missing"),
    ):
        with h5py.File(tmp_path / "raw/frames.h5", "w") as file:
            file[name] = frames
        with pytest.raises(ValueError, match=message):
            read_scan(path)
    (tmp_path / "raw/frames.h5").rename(tmp_path / "frames.h5")  # HDF5 does not look there.
    with pytest.raises(ValueError, match=r"raw/frames\.h5, which is missing"):
        read_scan(path)


@pytest.mark.parametrize("kind", ["NXdata", "NXcollection"])
def test_angles_beside_the_data(tmp_path, kind):
    with h5py.File(tmp_path / "s.h5", "w") as file:
        file["entry/data/data"], file["entry/data/theta"] = stack(3).swapaxes(0, 1), DEGREES
        file["entry/data"].attrs.update(NX_class=kind, signal="data")
    assert is_the_scan(read_scan(tmp_path / "s.h5", beam="parallel"))


@pytest.mark.parametrize(
    "axes", ["theta:y:x", "y:theta:x", "theta:x:y", "x:y:theta", "y:x:theta", "x:theta:y"]
)
def test_data_exchange_in_any_order_of_axes(tmp_path, axes):
    with h5py.File(tmp_path / "s.h5", "w") as file:
        for name, frames in (("", DATA), ("_white", FLATS), ("_dark", DARKS)):
            file[f"exchange_1/data{name}"] = frames.transpose(
                [["theta", "y", "x"].index(axis) for axis in axes.split(":")]
            )
            file[f"exchange_1/data{name}"].attrs["axes"] = axes.replace("theta", "theta" + name)
        file["exchange_1/theta"] = DEGREES
    assert is_the_scan(read_scan(tmp_path / "s.h5"))
    assert distance(read_scan(tmp_path / "s.h5", slices=2).sinogram, stack(3)[2]) < 2e-3


def test_the_defaults_of_data_exchange_are_taken_and_said(tmp_path):
    with h5py.File(path := write_exchange(tmp_path / "s.h5"), "a") as file:
        del file["exchange/theta"], file["exchange/data_dark"]
        file["measurement/instrument/detector/actual_pixel_size_x"] = 6.5e-6
        file["process/acquisition/dark_fields/dark_field_value"] = [100.0]
    scan = read_scan(path)
    assert (scan.detector_spacing, scan.unit) == (pytest.approx(0.0065), "mm")
    assert np.allclose(scan.angles, np.linspace(0, np.pi, VIEWS))
    assert distance(scan.sinogram, stack(3)) < 2e-3
    assert all(word in " ".join(scan.notes) for word in ("no theta", "metres", "dark level of 100"))
    with h5py.File(path, "a") as file:
        file.copy("exchange", "exchange_1")
        file.move("exchange", "exchange_2")
    with pytest.raises(ValueError, match="exchange_1, exchange_2"):
        read_scan(path)
    assert np.array_equal(read_scan(path, dataset="exchange_2").sinogram, scan.sinogram)


def test_the_detectors_filters(tmp_path):
    from processes import run_python

    for name in ("Blosc", "Bitshuffle", "LZ4", "Zstd", "unknown"):
        with h5py.File(write_exchange(tmp_path / f"{name}.h5"), "a") as file:
            del file["exchange/data"]
            packing = (
                {"compression": 999, "allow_unknown_filter": True}
                if name == "unknown"
                else getattr(hdf5plugin, name)()
            )
            file.create_dataset("exchange/data", data=DATA, **packing)
    code = f"""
        from imsolve import read_scan
        for name in ("Blosc", "Bitshuffle", "LZ4", "Zstd"):
            print(read_scan(r"{tmp_path}/" + name + ".h5").sinogram.sum())
    """
    assert list(map(float, run_python(code).split())) == pytest.approx([stack(3).sum()] * 4, rel=1e-3)
    with pytest.raises(ValueError, match="HDF5 filter 999"):
        read_scan(tmp_path / "unknown.h5")


@pytest.mark.parametrize(
    "names",
    [("proj", "ob", "dc"), ("white_oak", "white_oak_ff", "white_oak_df"), ("t", "OpenBeam", "darkfield")],
)
def test_a_folders_flats_and_darks(tmp_path, names):
    write_series(tmp_path, **dict(zip(names, (DATA, FLATS, DARKS), strict=True)))
    assert is_the_scan(read_scan(tmp_path, **ARC, view_axis=0))


@pytest.mark.parametrize("other", ["scan2", "check"])
def test_several_series_are_never_joined(tmp_path, other):
    write_series(tmp_path, scan1=DATA, flat=FLATS, dark=DARKS, **{other: DATA[:7]})
    with pytest.raises(ValueError, match=r"several series.*--dataset"):
        read_scan(tmp_path, **ARC, view_axis=0)
    assert is_the_scan(read_scan(tmp_path, **ARC, view_axis=0, dataset="scan1_*"))
    (tmp_path / "scan1_0020.tif").unlink()
    with pytest.warns(UserWarning, match="jump after scan1_0019"):
        read_scan(tmp_path, **ARC, view_axis=0, dataset="scan1_*")


@pytest.mark.parametrize("share", [0.3, 0.62, 0.97])
@pytest.mark.parametrize("form", ["imagej", "shaped", "plain", "pages", "zlib", "ome"])
def test_a_tiff_that_is_cut_short(tmp_path, form, share):
    path, options = (
        tmp_path / "s.tif",
        {
            "imagej": {"imagej": True},
            "plain": {"metadata": None},
            "zlib": {"compression": "zlib"},
            "ome": {"ome": True},
        },
    )
    if form == "pages":
        for frame in DATA:
            tifffile.imwrite(path, frame, append=True, metadata=None)
    else:
        tifffile.imwrite(path, DATA, photometric="minisblack", **options.get(form, {}))
    whole = read_scan(path, **ARC, view_axis=0).sinogram
    assert whole.shape == (3, VIEWS, BINS)
    # OME's last bytes are only its description.
    path.write_bytes(
        path.read_bytes()[: int((min(share, 0.8) if form == "ome" else share) * path.stat().st_size)]
    )
    with pytest.raises(ValueError, match="cut short"):
        read_scan(path, **ARC, view_axis=0)


@pytest.mark.parametrize(
    ("angles", "unit"), [(np.deg2rad(DEGREES) + 100, "radians"), (DEGREES - 3000, "degrees")]
)
def test_the_unit_of_angles_follows_their_span_and_is_said(tmp_path, angles, unit):
    np.save(tmp_path / "s.npy", SINOGRAM)
    scan = read_scan(tmp_path / "s.npy", beam="parallel", angles=angles)
    assert np.allclose(np.diff(scan.angles), np.deg2rad(4.5))
    assert f"taken as {unit}" in " ".join(scan.notes)
    with warnings.catch_warnings(action="error"):
        assert np.allclose(np.cos(scan.operator().geometry.angles - scan.angles), 1)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("index,Angle (deg),time", "{0},{1},{0}.5"),
        ("file;exposure;theta", "view_{0}.tif;2;{1}"),
        ("# frame  rotation [deg]  current", "{0} {1} 200"),
        ("n\tomega\tT\n-\tdeg\tK", "{0}\t{1}\t293"),
    ],
)
def test_angles_as_a_named_column(tmp_path, header, row):
    np.save(tmp_path / "s.npy", SINOGRAM)
    table = tmp_path / "log.txt"
    table.write_text("\n".join([header, *(row.format(*pair) for pair in enumerate(DEGREES))]))
    assert np.allclose(
        read_scan(tmp_path / "s.npy", beam="parallel", angles=table).angles, np.deg2rad(DEGREES)
    )
    table.write_text("angle_set,angle_read\n" + "\n".join(f"{a},{a}" for a in DEGREES))
    with pytest.raises(ValueError, match="angle_set, angle_read"):
        read_scan(tmp_path / "s.npy", beam="parallel", angles=table)


@pytest.mark.parametrize(
    ("factor", "message", "label"),
    [(-1, "sign looks wrong", "attenuation"), (3e4, "cannot be attenuation", "arbitrary")],
)
def test_values_that_cannot_be_line_integrals(tmp_path, factor, message, label):
    np.savez(tmp_path / "s.npz", sinogram=factor * SINOGRAM, angles=DEGREES)
    with pytest.warns(UserWarning, match=message):
        record = imsolve.reconstruct(
            tmp_path / "s.npz", tmp_path / "x.npy", beam="parallel", method="fbp", quiet=True
        )
    assert label in record["image"]["quantity"]


def test_photographs_are_right_or_refused(tmp_path):
    grey = np.arange(48, dtype=np.uint16).reshape(6, 8) * 1000
    (tmp_path / "deep.pgm").write_bytes(b"P5 8 6 65535\n" + grey.astype(">u2").tobytes())
    assert np.allclose(read_photograph(tmp_path / "deep.pgm").pixels[0], grey / 65535)
    cards = "SIMPLE  = T", "BITPIX  = -32", "NAXIS   = 2", "NAXIS1  = 8", "NAXIS2  = 6", "END"
    (tmp_path / "a.fits").write_bytes(
        "".join(card.ljust(80) for card in cards).ljust(2880).encode() + grey.astype(">f4").tobytes()
    )
    PIL.Image.new("CMYK", (8, 8), (0, 255, 255, 0)).save(tmp_path / "cmyk.tif")
    PIL.Image.new("LAB", (8, 8)).save(tmp_path / "lab.tif")
    tifffile.imwrite(tmp_path / "stack.tif", np.stack([grey, grey]))
    for name, message in (
        ("a.fits", "FITS"),
        ("cmyk.tif", "CMYK"),
        ("lab.tif", "CIELAB"),
        ("stack.tif", "several pages"),
    ):
        with pytest.raises(ValueError, match=message):
            read_photograph(tmp_path / name)


def test_dicom_is_right_or_refused(tmp_path):
    original = pydicom.data.get_testdata_file("CT_small.dcm", download=False)
    (image, pixel), path = read_dicom(original), tmp_path / "a.dcm"

    enhanced, shared, scale, measures = pydicom.dcmread(original), *(pydicom.Dataset() for _ in range(3))
    for group, name in ((scale, "RescaleSlope"), (scale, "RescaleIntercept"), (measures, "PixelSpacing")):
        group.add(enhanced[name])
        del enhanced[name]
    shared.PixelValueTransformationSequence, shared.PixelMeasuresSequence = [scale], [measures]
    enhanced.SharedFunctionalGroupsSequence, enhanced.NumberOfFrames = [shared], 1
    enhanced.save_as(path)
    assert np.array_equal(read_dicom(path)[0], image) and read_dicom(path)[1] == pixel

    padded = pydicom.dcmread(original)
    stored = padded.pixel_array.astype(np.uint16)
    stored[:9], image[:9] = 63536, 0
    padded.PixelRepresentation, padded.PixelData = 0, stored.tobytes()
    padded.add_new("PixelPaddingValue", "US", 63536)
    padded.save_as(path)
    assert np.array_equal(read_dicom(path)[0], image)

    padded.PixelSpacing = [0.5, 0.7]
    padded.save_as(path)
    with pytest.raises(ValueError, match=r"spacing is 0\.5 x 0\.7"):
        read_dicom(path)
    if not pydicom.pixels.get_decoder(pydicom.uid.JPEGLosslessSV1).is_available:
        padded.file_meta.TransferSyntaxUID = pydicom.uid.JPEGLosslessSV1
        padded.PixelData = pydicom.encaps.encapsulate([b"\xff\xd8\xff\xd9"])
        padded.save_as(path)
        with pytest.raises(ValueError, match=r"JPEG Lossless.*pylibjpeg"):
            read_dicom(path)


@pytest.mark.parametrize(
    "declared",
    [
        {"data_white": (10**9, 3, BINS)},
        {"data_dark": (10**9, 3, BINS)},
        {"theta": (3 * 10**8,)},
        {"data": (3 * 10**8, 1, 1), "theta": None},
        {"data": (VIEWS, 10**10, BINS), "data_white": (1, 10**10, BINS), "data_dark": None},
    ],
    ids=str,
)
def test_declared_sizes_are_refused_at_once(cli, tmp_path, declared):
    with h5py.File(write_exchange(tmp_path / "s.h5"), "a") as file:
        for name, shape in declared.items():
            del file["exchange"][name]
            if shape:
                file["exchange"].create_dataset(name, shape, "f4", chunks=(1,) * len(shape))
    assert f"over the memory limit of {MEMORY_LIMIT:g} GB" in cli("ct", "s.h5", "--out", "x.npy", fails=True)


def test_declared_sizes_in_other_formats(cli, tmp_path):
    side, header = 10**5, {"descr": "<f4", "fortran_order": False}

    def chunk(kind, body):
        return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))

    (tmp_path / "a.png").write_bytes(
        b"\x89PNG\r\n\x1a\n"
        + chunk(b"IHDR", struct.pack(">IIBBBBB", side, side, 8, 0, 0, 0, 0))
        + chunk(b"IDAT", b"")
        + chunk(b"IEND", b"")
    )
    tifffile.imwrite("a.tif", np.zeros((16, 16), np.uint8), compression="zlib", metadata=None)
    with tifffile.TiffFile("a.tif", mode="r+b") as tiff:
        for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            tiff.pages.first.tags[tag].overwrite(side, dtype=4)
    with open("a.npy", "wb") as opened:
        np.lib.format.write_array_header_1_0(opened, header | {"shape": (side, side)})
    for name in ("a.png", "a.tif", "a.npy"):
        assert "memory limit" in cli("deblur", name, "--out", "x.png", "--defocus", 1, 2, fails=True)
    (tmp_path / "a.mtx").write_text("%%MatrixMarket matrix coordinate real general\n2000000000 9 1\n1 1 1\n")
    for name in ("a.npy", "a.mtx"):
        assert "memory limit" in cli("sa", name, fails=True)
    with h5py.File(write_nxtomo(tmp_path / "s.nx"), "a") as file:
        del file["entry0000/sample/rotation_angle"]
        file.create_dataset("entry0000/sample/rotation_angle", (3 * 10**8,), "f8", chunks=(9,))
    assert "memory limit" in cli("ct", "s.nx", "--out", "x.npy", fails=True)


@pytest.fixture
def faults(data):
    if not (data.parent / "faults").is_dir():
        pytest.skip("there is no faults/ beside IMSOLVE_TEST_DATA")
    return data.parent / "faults"


@pytest.mark.parametrize(
    "name", ["clean.h5", "blosc.h5", "dark_value.h5", "esrf_alignment.nx", "esrf_flipped.nx", "open_beam"]
)
def test_files_from_the_field(faults, tmp_path, name):
    keys = {"beam": "parallel", "arc": (0, 178), "view_axis": 0} if name == "open_beam" else {}
    record = imsolve.reconstruct(
        faults / name, tmp_path / "x.npy", slices="central", method="fbp", quiet=True, **keys
    )
    inside = np.hypot(*(np.indices((96, 96)) - 47.5)) < 44
    assert len(record["geometry"]["angles"]) == 90
    assert distance(np.load(tmp_path / "x.npy")[inside], np.load(faults / "truth.npy")[inside]) < 0.1


def test_other_files_from_the_field(faults, cli):
    cone = read_scan(faults / "esrf_cone.nx", slices="central")
    assert (cone.detector_spacing, cone.pixel_size) == pytest.approx((0.2, 0.05))
    assert "cut short" in cli(
        "ct", shutil.copy(faults / "cut_short.tif", "."), "--out", "x.npy", "--arc", 0, 178, fails=True
    )
    with pytest.warns(UserWarning, match="sign"):
        read_scan(faults / "wrong_sign.npz", beam="parallel")
    with pytest.warns(UserWarning, match="cannot be attenuation"):
        read_scan(faults.parent / "data/walnut/walnut_sinogram.png", "walnut")
