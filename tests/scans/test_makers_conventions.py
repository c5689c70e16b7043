"""Scans that are simulated in each maker's conventions, as its public readers show them."""

import contextlib
import io
import json
import warnings
from pathlib import Path

import h5py
import mrcfile
import numpy as np
import PIL.Image
import pytest
import tifffile
from ellipsoids import BALLS, DETECTOR, PITCH, SOURCE, noisy, projections, truth, write_maker
from oracles import distance

import imsolve
from imsolve import read_scan
from imsolve.scans.formats.zeiss import open_txrm
from imsolve.scans.metadata import ScanMetadata

pytestmark = pytest.mark.usefixtures("no_preview")

DEGREES = np.arange(0, 360, 7.5)
INTEGRALS = projections(BALLS, np.deg2rad(DEGREES), (40, 40))
CONE = {"source_origin": SOURCE, "source_detector": DETECTOR, "detector_spacing": PITCH, "angles": DEGREES}


def fdk(scan, out, **options):
    with warnings.catch_warnings(action="error"):
        record = imsolve.reconstruct(scan, out, method="fbp", quiet=True, **options)
    return np.load(out), record


def is_right_handed(volume):
    """The three small balls of the phantom and its middle form no mirror image of themselves."""
    return distance(volume, truth(volume.shape)) < 0.14 < 0.3 < distance(volume[::-1], truth(volume.shape))


class Streams(dict):
    """Stands in for an OLE container, which olefile cannot make."""

    exists = dict.__contains__

    def openstream(self, name):
        return io.BytesIO(np.asarray(self[name]).tobytes())


def zeiss(counts, references, **more):
    """Zeiss stores the bottom row first, and negated angles."""
    views = len(counts)
    whole = {"NoOfImages": views, "ImageHeight": 40, "ImageWidth": 40, "DataType": 5}
    real = {"PixelSize": 1000, "Angles": -DEGREES, "StoRADistance": [-SOURCE] * views}
    real["DtoRADistance"] = [DETECTOR - SOURCE] * views
    streams = Streams({f"ImageInfo/{name}": np.int32(value) for name, value in whole.items()})
    streams |= {f"ImageInfo/{name}": np.float32(value) for name, value in real.items()}
    streams |= {f"ImageData1/Image{number}": view[::-1] for number, view in enumerate(counts, 1)}
    folder = "ReferenceData" if len(references) == 1 else "MultiReferenceData"
    streams[f"{folder}/DataType"] = np.int32(10)
    for number, level in enumerate(references, 1):
        streams[f"{folder}/Image{number if len(references) > 1 else ''}"] = np.full((40, 40), level, "<f4")
    return Streams(streams | {name: np.float32(value) for name, value in more.items()})


@pytest.fixture
def txrm(tmp_path, monkeypatch):
    def opened(streams):
        monkeypatch.setattr("olefile.OleFileIO", lambda file: contextlib.nullcontext(streams))
        (tmp_path / "scan.txrm").write_bytes(b"-")
        return tmp_path / "scan.txrm"

    return opened


@pytest.mark.parametrize("maker", ["nikon", "bruker", "phoenix", "zeiss"])
def test_a_chiral_phantom_comes_out_right_handed_in_the_stated_sense(tmp_path, txrm, maker):
    scan = (
        txrm(zeiss(noisy(INTEGRALS, 5e4), [5e4]))
        if maker == "zeiss"
        else write_maker(tmp_path / "scan", maker)
    )
    assert is_right_handed(fdk(scan, tmp_path / "x.npy", sense="stated")[0])


def test_nikons_centre_and_tilt_are_those_of_the_stored_pictures(tmp_path):
    scan = write_maker(tmp_path / "scan", "nikon", offset=2.0, tilt=2.0)
    volume, record = fdk(scan, tmp_path / "x.npy")
    mirrored, as_stored = fdk(scan, tmp_path / "y.npy", flip="none")
    found = {key: record["geometry"][key] for key in ("detector_offset", "tilt")}
    assert found == pytest.approx({"detector_offset": -2 * PITCH, "tilt": -2.0}, abs=0.15)
    assert found == pytest.approx({key: as_stored["geometry"][key] for key in found}, abs=0.05)
    assert is_right_handed(volume) and distance(mirrored[..., ::-1], volume) < 0.02
    assert distance(fdk(scan, tmp_path / "z.npy", **found)[0], volume) < 1e-5
    upright = read_scan(scan, **found)
    assert is_right_handed(upright.operator().fdk(upright.sinogram))


def test_a_record_of_an_earlier_release_keeps_its_mirror_image(tmp_path):
    scan = write_maker(tmp_path / "scan", "nikon", offset=2.0)
    mirrored, record = fdk(scan, tmp_path / "x.npy", flip="none")
    for job in (record, record["asked"]):
        del job["geometry"]["flip"], job["settings"]["defects"]
    del record["findings"]
    record["version"] = 1
    (tmp_path / "x.json").write_text(json.dumps(record))
    assert np.array_equal(fdk(tmp_path / "x.json", tmp_path / "y.npy")[0], mirrored)


@pytest.mark.parametrize("is_shifted", [False, True])
def test_zeiss_references_in_time_and_exposures(txrm, is_shifted):
    exposures, beam = np.tile([2.0, 3.0], 24), np.interp(np.arange(48), [0, 23.5, 47], [1e4, 0.8e4, 0.9e4])
    counts = noisy(INTEGRALS, (exposures * beam)[:, None, None])
    more = {"ImageInfo/ExpTimes": exposures, "MultiReferenceData/ImageInfo/ExpTimes": [1, 2, 4]}
    more |= {"Alignment/X-Shifts": np.full(48, 1e-4)} if is_shifted else {}
    scan = read_scan(txrm(zeiss(counts, [1e4, 1.6e4, 3.6e4], **more)), air="ignore")
    assert np.abs((scan.sinogram - INTEGRALS).mean((1, 2))).max() < 2e-3
    single = zeiss(
        noisy(INTEGRALS, 3e4), [1e4], **{"ImageInfo/ExpTimes": [3] * 48, "ReferenceData/ExpTime": 1}
    )
    assert distance(read_scan(txrm(single), air="ignore").sinogram, INTEGRALS) < 0.03


def test_without_the_flip_zeiss_angles_are_as_stored():
    raw = open_txrm(Path("x"), zeiss(noisy(INTEGRALS, 5e4), [5e4]), ScanMetadata(flip="none"), 8)
    assert raw.metadata.angles == pytest.approx(-DEGREES)


@pytest.mark.slow
@pytest.mark.parametrize("signs", [(0, 0), (1, 1), (-1, 1)])
def test_brukers_thermal_shifts_count_as_far_as_the_views_show_them(tmp_path, signs):
    log = write_maker(tmp_path, "bruker")
    time = np.linspace(0, 1, 49)
    table = np.column_stack([1.5 * np.sin(17 * time), 3 * (time - 0.5)])
    for number, (across, along) in enumerate((table - table.mean(0)) * signs, 1):
        view = projections(BALLS, np.deg2rad([7.5 * (number - 1)]), (40, 40), offset=-across, rise=-along)
        tifffile.imwrite(tmp_path / f"scan_{number:08}.tif", noisy(view[0], 5e4, number))
    lines = "".join(f"{view}, {2 * x:.3f}, {2 * y:.3f}\r\n" for view, (x, y) in enumerate(table))  # Unbinned.
    (tmp_path / "scan__TS.csv").write_text(
        f"Thermal shifts\r\nscan_\r\nmethod 1\r\n\r\nnumber, x, y\r\n{lines}"
    )
    volume, record = fdk(log, tmp_path / "x.npy")
    applied = record["settings"]["view_shifts"] or 0 * table
    assert applied == pytest.approx((table - table.mean(0)) * signs, abs=2e-3)
    assert is_right_handed(volume)
    assert (
        imsolve.plan(write_maker(tmp_path, "bruker"), method="fbp", shifts="none").found.view_shifts is None
    )


def test_brukers_direction_ratio_and_arc_picture(tmp_path):
    log = write_maker(tmp_path, "bruker", "Rotation Direction=CW\nCamera X/Y Ratio=1.003\n", 8)
    log.write_text(log.read_text().replace("Files= 9", "Files= 10"))
    tifffile.imwrite(tmp_path / "scan_arc.tif", np.zeros((4, 4), "u2"))
    scan = read_scan(log)
    assert np.rad2deg(scan.angles) == pytest.approx(-45 * np.arange(9)) and scan.row_spacing == PITCH


def test_a_part_of_a_phoenix_multiscan_is_read_with_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="multiscan"):
        assert len(read_scan(write_maker(tmp_path, "phoenix", "[CT]\nType=4\n", 8)).angles) == 9


def test_what_nikons_file_says_and_is_not_used_is_named(tmp_path):
    file = write_maker(tmp_path, "nikon", "CoefX1=0.8\nCoefX2=0.2\n", 4)
    file.write_text(file.read_text().replace("InitialAngle=0", "InitialAngle=30"))
    (tmp_path / "scan.ang").write_text("Proj\tAngle\n" + "".join(f"{n + 1}:\t{90 * n}\n" for n in range(4)))
    with pytest.warns(UserWarning, match="CoefX0.*--beam-hardening 0.25"):
        assert "InitialAngle of 30" in " ".join(read_scan(file).notes)


def test_air_below_nikons_white_level_is_the_open_beam(tmp_path):
    file = write_maker(tmp_path, "nikon", white=14000)
    file.write_text(file.read_text().replace("WhiteLevel=14000", "WhiteLevel=20000"))
    assert distance(read_scan(file).sinogram[:48], INTEGRALS) < 0.03


@pytest.mark.parametrize("field", ["control/data", "instrument/detector/count_time", None])
def test_nxtomo_uses_its_monitor_its_exposure_or_the_times_of_its_flats(tmp_path, field):
    beam = 2e4 * (np.linspace(1, 0.8, 48) if field is None else np.random.default_rng(0).uniform(0.7, 1, 48))
    levels = np.concatenate([beam[[0, 0, 0]], beam, beam[[-1]]])
    frames = np.concatenate([np.zeros((3, 40, 40)), INTEGRALS, np.zeros((1, 40, 40))])
    with h5py.File(tmp_path / "s.nxs", "w") as file:
        file["entry/instrument/detector/data"] = noisy(frames, levels[:, None, None])
        file["entry/instrument/detector/image_key"] = np.repeat([1, 0, 1], [3, 48, 1])
        if field:
            file[f"entry/{field}"] = levels / 7
    scan = read_scan(tmp_path / "s.nxs", air="ignore", **CONE)
    assert np.abs((scan.sinogram - INTEGRALS).mean((1, 2))).max() < 2e-3


@pytest.mark.parametrize("suffix", ["bmp", "jpg"])
def test_folders_of_other_pictures_with_flats_named_io(tmp_path, suffix):
    pictures = {f"view{number}": 220 * np.exp(-view) for number, view in enumerate(INTEGRALS)}
    for name, picture in (pictures | {"io0": np.full((40, 40), 220)}).items():
        PIL.Image.fromarray(np.round(picture).astype("u1")).save(tmp_path / f"{name}.{suffix}", quality=98)
    scan = read_scan(tmp_path, **CONE)
    assert distance(scan.sinogram, INTEGRALS) < 0.03 and "io0" in scan.notes[0]


@pytest.mark.parametrize("kind", ["IMOD's bytes", "from -32768"])
def test_mrc_counts_as_they_were_meant(tmp_path, kind):
    counts = np.round(220 * np.exp(-INTEGRALS))
    stored = counts.astype("u1").view("i1") if kind == "IMOD's bytes" else (counts - 32768).astype("i2")
    mrcfile.write(path := tmp_path / "series.mrc", stored)
    with open(path, "r+b") as file:
        file.seek(152)
        file.write(np.array([1146047817, 0], "<i4").tobytes())
    assert distance(read_scan(path, angles=DEGREES).sinogram.swapaxes(0, 1), INTEGRALS) < 0.02


@pytest.mark.parametrize("beside", ["series.tlt", "series.mdoc", "series.mrc.mdoc"])
def test_an_aligned_stack_takes_the_angles_of_its_series(tmp_path, beside):
    degrees = np.array([0, 20, -20, 40, -40.0])
    for name in ("series_ali.mrc", "series.mrc"):
        mrcfile.write(tmp_path / name, INTEGRALS[:5].astype("f4"))
    listed = "[T = Tilt axis angle = 85.3, binning = 1]\n" + "".join(
        f"TiltAngle = {one}\n" for one in degrees
    )
    (tmp_path / beside).write_text("\n".join(map(str, sorted(degrees))) if "tlt" in beside else listed)
    with warnings.catch_warnings(action="error"):
        assert np.rad2deg(read_scan(tmp_path / "series_ali.mrc").angles) == pytest.approx(sorted(degrees))
    if "mdoc" in beside:
        with pytest.warns(UserWarning, match="85.3 degrees"):
            assert np.rad2deg(read_scan(tmp_path / "series.mrc").angles) == pytest.approx(degrees)
