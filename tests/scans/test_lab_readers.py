import json
import re
import shutil

import mrcfile
import numpy as np
import olefile
import PIL.Image
import pytest
import scipy.ndimage
import tifffile
from ellipsoids import BALLS, DETECTOR, PITCH, SOURCE, noisy, projections, truth, write_maker
from oracles import distance
from simulated import DEGREES, stack

from imsolve import read_scan

MAKERS = ("nikon", "bruker", "phoenix")
ANGLES = np.deg2rad(np.arange(0, 360, 7.5))
CONE = {"source_origin": SOURCE, "source_detector": DETECTOR, "detector_spacing": PITCH, "arc": (0, 352.5)}


@pytest.mark.parametrize("maker", MAKERS)
def test_a_makers_folder_gives_the_object(cli, tmp_path, maker):
    write_maker(tmp_path / "scan", maker)
    assert "sense of rotation is as stated" in cli("ct", "scan", "--out", "x.npy", "--method", "fbp")
    assert distance(np.load("x.npy"), truth((40, 40, 40))) < 0.13
    facts = json.loads(cli("info", "scan", "--json"))
    assert (facts["beam"], facts["unit"], facts["views"], facts["pixel_size"]) == ("cone", "mm", 49, 1)


@pytest.mark.parametrize(
    ("maker", "extra", "mode"),
    [
        ("nikon", "[XTekHelix]\nPitch=3\n", "helical"),
        ("phoenix", "[Geometry]\nTilt=30\n", "laminography"),
        ("nikon", "SrcToObject=9\n", "SrcToObject twice"),
        ("nikon", "DetectorOffsetY=high\n", "must be a number"),
        ("bruker", "Scanning Trajectory=SPIRAL\n", "helical"),
        ("bruker", "Number Of Horizontal Offset Positions=2\n", "tiled"),
        ("phoenix", "[Helixscan]\nActive=1\n", "helical"),
        ("phoenix", "[VSensor]\nEnableTiles=1\nNumTiles=2\n", "tiled"),
    ],
)
def test_other_modes_are_refused_by_name(cli, tmp_path, maker, extra, mode):
    assert mode in cli("ct", write_maker(tmp_path / "scan", maker, extra, 4), "--out", "x.npy", fails=True)


def test_missing_and_resized_projections(cli, tmp_path):
    file = write_maker(tmp_path / "scan", "nikon", views=8)
    file.write_text(file.read_text().replace("PixelsX=40", "PixelsX=80"))
    assert "--detector-spacing" in cli("info", file, fails=True)
    for number, cause in (
        (9, None),
        (8, "declares 8 projections, but there are 7"),
        (3, "projection 3 is missing"),
    ):
        (file.parent / f"scan_{number:04}.tif").unlink()
        if cause is None:
            assert len(read_scan(file, detector_spacing=2).angles) == 8
            continue
        assert cause in cli("info", file)
        assert cause in cli("ct", file, "--out", "x.npy", fails=True)
    assert [path.name for path in tmp_path.iterdir()] == ["scan"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_nikons_angle_files_from_a_german_computer(tmp_path, encoding):
    file = write_maker(tmp_path, "nikon", "Comment=5 µm\n", 4)
    file.write_text(file.read_text("utf-8").replace(".", ","), encoding)
    rows = "".join(f"{n + 1}\t{91 * n},5\t  3,25\n" for n in range(5))
    (tmp_path / "_ctdata.txt").write_text(
        f"Projections\tFrames\n4\t1\nProjection\tAngle(deg)\tTime(s)\n{rows}\n", encoding
    )
    assert np.rad2deg(read_scan(file).angles) == pytest.approx(0.5 + 91 * np.arange(5))
    (tmp_path / "scan.ang").write_text(
        "Proj\tAngle(deg)\n" + "".join(f"{n + 1}:\t-{89 * n:03}.0\n" for n in range(4)), encoding
    )
    assert np.rad2deg(read_scan(tmp_path).angles) == pytest.approx(89 * np.arange(4))
    (tmp_path / "scan.ang").write_text("Proj\tAngle(deg)\n1:\t0\n3:\t9\n")
    with pytest.raises(ValueError, match="view 2 and its angle are due"):
        read_scan(file)


def test_each_makers_voxel_size_is_ours(cli, data):
    files = [file for suffix in ("xtekct", "pca", "log") for file in (data / "cone").rglob(f"*.{suffix}")]
    assert len(files) == 7
    for file in files:
        key, size = re.search(
            r"^(VoxelSizeX|Image Pixel Size \(um\))=(\S+)", file.read_text("latin-1"), re.MULTILINE
        ).groups()
        facts = json.loads(cli("info", file.parent, "--json", "--memory-limit", 8))
        assert facts["pixel_size"] == pytest.approx(float(size) / (1000 if "um" in key else 1), rel=1e-5)
        assert facts["runs"]["fbp"]["fits"] and facts["runs"]["fbp"]["memory_gb"] <= 8
        assert facts["runs"]["tv"]["binned"]["fits"]


@pytest.mark.slow
def test_the_nikon_balls_are_round_and_in_focus(cli, data):
    said = cli("ct", data / "cone/nikon_balls", "--out", "x.npy", "--bin", 20, "--tv", 0.003, "--epochs", 25)
    assert "sense of rotation is as stated" in said
    volume = np.load("x.npy")
    labels, count = scipy.ndimage.label(scipy.ndimage.binary_fill_holes(volume > 0.04))
    balls = [points for label in range(count) if len(points := np.argwhere(labels == label + 1)) > 50]
    assert len(balls) == 6
    for points in balls:
        widths = np.sqrt(np.linalg.eigvalsh(np.cov(points.T)))
        assert widths.min() > 0.9 * widths.max()
    assert volume[scipy.ndimage.binary_dilation(labels > 0)].sum() > 0.95 * volume.sum()


def test_zeiss(data, tmp_path):
    path = shutil.copyfile(data / "cone/vendors/chip.txrm", tmp_path / "chip.txrm")
    with olefile.OleFileIO(path) as container:
        first = np.frombuffer(container.openstream("ImageData1/Image1").read(), "<u2").reshape(256, 256)
    scan = read_scan(tmp_path)
    assert scan.source_origin is None and scan.pixel_size == pytest.approx(0.15578948e-3)
    assert np.rad2deg(scan.angles) == pytest.approx(-np.arange(-45, 46, 15), abs=0.02)
    assert np.corrcoef(scan.sinogram[:, 0].ravel(), -np.log(first[::-1]).ravel())[0, 1] > 0.5

    def change(**streams):
        with olefile.OleFileIO(path, write_mode=True) as container:
            for name, values in streams.items():
                container.write_stream(f"ImageInfo/{name}", values.tobytes())

    change(
        XrayGeometry=np.int32(1), StoRADistance=np.full(7, -20, "<f4"), DtoRADistance=np.full(7, 60, "<f4")
    )
    cone = read_scan(path)
    assert (cone.source_origin, cone.source_detector, cone.pixel_size) == pytest.approx(
        (20, 80, 0.15578948e-3)
    )
    change(YPosition=np.arange(7, dtype="<f4") * 50)
    with pytest.raises(ValueError, match="helical"):
        read_scan(path)


@pytest.mark.parametrize("source", ["tlt", "mdoc", "FEI1", "SERI", "AGAR"])
def test_an_mrc_tilt_series(tmp_path, source):
    path, degrees = tmp_path / "series.mrc", DEGREES - 90
    with mrcfile.new(path, stack(3).swapaxes(0, 1).astype(np.float32)) as file:
        file.voxel_size = 12.5
        if source == "FEI1":
            header = np.zeros(len(degrees), mrcfile.dtypes.get_ext_header_dtype(b"FEI1"))
            header["Metadata size"], header["Alpha tilt"] = header.itemsize, degrees
        else:
            header = np.column_stack([degrees * (100 if source == "SERI" else 1), degrees * 0]).astype(
                "<i2" if source == "SERI" else "<f4"
            )
        if source.isupper():
            file.set_extended_header(header)
            file.header.exttyp = source.encode()
    with open(path, "r+b") as opened:
        opened.seek(128)
        opened.write(np.array({"SERI": (4, 1), "AGAR": (0, 2)}.get(source, (0, 0)), "<i2").tobytes())
    if source == "tlt":
        np.savetxt(tmp_path / "series.rawtlt", degrees)
    if source == "mdoc":
        (tmp_path / "series.mrc.mdoc").write_text(
            "".join(f"[ZValue = 0]\r\nTiltAngle = {angle}\r\n" for angle in degrees)
        )
    scan = read_scan(path)
    assert np.array_equal(scan.sinogram, stack(3).astype(np.float32))
    assert np.rad2deg(scan.angles) == pytest.approx(degrees)
    assert (scan.pixel_size, scan.unit) == (12.5, "angstrom")
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(ValueError, match="cut short"):
        read_scan(path)


def test_a_folder_of_png_on_its_side(tmp_path):
    integrals = projections(BALLS, ANGLES, (36, 44))
    for number, picture in enumerate(noisy(integrals, 5e4)):
        PIL.Image.fromarray(picture.T).save(tmp_path / f"view{number}.png")
    tifffile.imwrite(flat := tmp_path.parent / "sideways_flat.tif", np.full((44, 36), 5e4, np.float32))
    (tmp_path / "geometry.toml").write_text(
        "\n".join(f"{key} = {json.dumps(value)}" for key, value in CONE.items())
    )
    scan = read_scan(tmp_path, axis="horizontal", flat=flat)
    assert distance(scan.sinogram, integrals) < 0.03
    assert distance(scan.operator()(truth((36, 44, 44))), integrals) < 0.04


@pytest.mark.parametrize("drift", [0.0, 0.15])
def test_a_source_that_drifts_is_normalised_on_its_air(tmp_path, drift):
    integrals = projections(BALLS, ANGLES, (40, 40))
    np.save(tmp_path / "x.npy", noisy(integrals + drift * np.sin(3 * ANGLES)[:, None, None] ** 2, 2e4))
    scan = read_scan(tmp_path / "x.npy", **CONE)
    assert np.abs((scan.sinogram - integrals).mean((1, 2))).max() < 0.006
    assert any("drifts" in note for note in scan.notes) == bool(drift)
    assert not any("drifts" in note for note in read_scan(tmp_path / "x.npy", flat=2e4, **CONE).notes)


def test_with_no_air_in_view_the_scanners_white_level_holds(tmp_path):
    scan = read_scan(write_maker(tmp_path, "nikon", views=8, side=12))
    assert distance(scan.sinogram, projections(BALLS, np.deg2rad(45 * np.arange(9)), (12, 12))) < 0.02
