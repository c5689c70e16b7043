import pickle

import h5py
import imagecodecs
import numpy as np
import pydicom.data
import pytest
import scipy.io
import tifffile
from oracles import distance
from simulated import BINS, DEGREES, SINOGRAM, VIEWS, counted, stack, write_exchange

from imsolve import read_scan
from imsolve.base.limits import MEMORY_LIMIT
from imsolve.data import read_dicom

PARALLEL = {"beam": "parallel", "angles": DEGREES}


def write_nexus(path, linked=False):
    data, flats, darks = counted()
    frames = np.concatenate([darks, flats[:2], data[:20], 0 * data[:1], flats[2:], data[20:]])
    keys = np.repeat([2, 1, 0, 3, 1, 0], [5, 2, 20, 1, 3, 20])
    angles = np.zeros(len(keys))
    angles[keys == 0] = np.deg2rad(DEGREES)
    with h5py.File(path, "w") as file:
        detector = file.create_group("entry0000/instrument/detector")
        if linked:
            with h5py.File(path.with_name("frames.h5"), "w") as other:
                other["frames"] = frames
        detector["data"] = h5py.ExternalLink("frames.h5", "frames") if linked else frames
        detector["image_key"], detector["unused"] = keys, h5py.SoftLink("/nowhere")
        detector.create_dataset("x_pixel_size", data=6.5).attrs["units"] = "microns"
        file.create_dataset("entry0000/sample/rotation_angle", data=angles).attrs["units"] = "rad"
    return path


@pytest.mark.parametrize(
    "kind", ["exchange", "nexus", "linked", "npz", "pages", "strips", "tiles", "sinograms", "folder"]
)
def test_counts_in_every_container(tmp_path, kind):
    (data, flats, darks), keys, path = counted(), {}, tmp_path / "scan.tif"
    if kind == "exchange":
        path = write_exchange(tmp_path / "scan.h5")
    elif kind in ("nexus", "linked"):
        path = write_nexus(tmp_path / "scan.nxs", kind == "linked")
    elif kind == "npz":
        np.savez(path := tmp_path / "scan.npz", projections=data, flat=flats, dark=darks, theta=DEGREES)
        keys = {"beam": "parallel"}
    elif kind == "folder":
        path, keys = tmp_path, PARALLEL
        for name, frames in (("view", data), ("flat_", flats), ("Dark", darks)):
            for number, frame in enumerate(frames):
                tifffile.imwrite(tmp_path / f"{name}{number}.tif", frame, byteorder=">")
    else:
        options = {
            "strips": {"compression": "zlib", "rowsperstrip": 2},
            "tiles": {"tile": (16, 16), "compression": "lzw"},
        }
        pictures = data.swapaxes(0, 1) if kind == "sinograms" else data
        tifffile.imwrite(path, pictures, photometric="minisblack", **options.get(kind, {}))
        np.save(tmp_path / "flat.npy", flats)
        keys = PARALLEL | {"flat": tmp_path / "flat.npy", "dark": 100}
    scan = read_scan(path, **keys)
    assert distance(scan.sinogram, stack(3)) < 2e-3
    assert distance(scan.angles, np.deg2rad(DEGREES)) < 1e-12
    assert (scan.detector_spacing, scan.unit) == (
        (pytest.approx(0.0065), "mm") if path.suffix == ".nxs" else (1, "pixel")
    )
    for slices in (2, slice(1, None), "0::2"):
        expected = scan.sinogram[::2] if isinstance(slices, str) else scan.sinogram[slices]
        assert np.array_equal(read_scan(path, slices=slices, **keys).sinogram, expected)


@pytest.mark.filterwarnings("ignore:.*cannot be attenuation")
@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("suffix", [".npy", ".npz", ".tif", ".png", ".csv", ".mat", ".h5"])
def test_a_bare_sinogram_either_way_round(tmp_path, suffix, transposed):
    table, path = (
        np.rint(3e4 * (SINOGRAM.T if transposed else SINOGRAM)).astype(np.uint16),
        tmp_path / f"s{suffix}",
    )
    if suffix == ".h5":
        with h5py.File(path, "w") as file:
            file["group/measured"] = table
    else:
        {
            ".npy": np.save,
            ".npz": np.savez_compressed,
            ".tif": tifffile.imwrite,
            ".png": lambda path, table: path.write_bytes(imagecodecs.png_encode(np.ascontiguousarray(table))),
            ".csv": lambda path, table: np.savetxt(path, table, "%d", ";", header="A title", comments=""),
            ".mat": lambda path, table: scipy.io.savemat(path, {"m": table}, do_compression=True),
        }[suffix](path, table)
    assert distance(read_scan(path, **PARALLEL).sinogram / 3e4, SINOGRAM) < 1e-4


def test_intensities_are_recognised(tmp_path):
    np.save(tmp_path / "s.npy", 900 * np.exp(-SINOGRAM))
    for keys in ({}, {"air_columns": 2}, {"air_columns": -2}):
        assert distance(read_scan(tmp_path / "s.npy", **PARALLEL, **keys).sinogram, SINOGRAM) < 1e-5


def test_keys_override_the_geometry_file_which_overrides_the_scan(tmp_path):
    (tmp_path / "angles.csv").write_text(
        "angle\r\n" + "\r\n".join(f"{a + 1:.1f}".replace(".", ",") for a in DEGREES)
    )
    (tmp_path / "g.toml").write_text(
        '\ufeffunit = "um"\r\ncentre = 12\r\nangles = "angles.csv"\r\n', encoding="utf-8"
    )
    scan = read_scan(write_nexus(tmp_path / "s.nxs"), tmp_path / "g.toml", centre=13.5)
    assert (scan.detector_spacing, scan.unit) == (pytest.approx(6.5), "um")
    assert (scan.centre, scan.detector_offset) == pytest.approx((13.5, 13))
    assert distance(np.rad2deg(scan.angles), DEGREES + 1) < 1e-12


def test_a_dicom_image_is_scanned():
    file = pydicom.data.get_testdata_file("CT_small.dcm", download=False)
    scan, (image, pixel) = read_scan(file), read_dicom(file)
    assert scan.pixel_size == pixel == pytest.approx(0.661468)
    assert distance(scan.sinogram, 0.02 * scan.operator()(image)) < 0.01


def test_the_public_scans(data):
    full, limited = (
        read_scan(data / "htc2022" / name) for name in ("htc2022_ta_full.mat", "ta_subsample73.mat")
    )
    for scan in (full, limited):
        assert (scan.source_origin, scan.source_detector, scan.detector_spacing, scan.unit) == (
            410.66,
            553.74,
            0.2,
            "mm",
        )
    assert (
        distance(limited.sinogram, full.sinogram[np.rint(2 * np.rad2deg(limited.angles)).astype(int)]) < 1e-6
    )
    angles = data / "htc2022/htc2022_01a_angles.csv"
    table = read_scan(data / "htc2022/htc2022_01a_limited_sinogram.csv", "htc2022", angles=angles)
    assert (table.sinogram.shape, np.ptp(table.angles)) == ((181, 560), pytest.approx(np.pi / 2))
    diamond = read_scan(data / "beamline/k11-18014.nxs", slices="3:5")
    assert (diamond.sinogram.shape, np.ptp(diamond.angles)) == ((2, 3001, 26), pytest.approx(np.pi, 1e-3))
    assert read_scan(data / "beamline/sinogram_360_neutron_image.tif", "neutron").masked == 214


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".tif", ".png", ".mat", ".h5", ".nxs", ".dcm", ".xyz"])
@pytest.mark.parametrize("damage", ["empty", "cut", "junk"])
def test_damaged_files_are_named(cli, tmp_path, suffix, damage):
    path, noise = (
        tmp_path / f"bad{suffix}",
        np.random.default_rng(0).integers(255, size=(VIEWS, BINS), dtype=np.uint8),
    )
    writers = {".npy": np.save, ".npz": np.savez, ".tif": tifffile.imwrite, ".png": imagecodecs.imwrite}
    writers[".mat"] = lambda path, table: scipy.io.savemat(path, {"m": table})
    writers.get(suffix, lambda path, _: write_exchange(path))(path, noise)
    whole = path.read_bytes()
    path.write_bytes({"empty": b"", "cut": whole[: len(whole) // 2], "junk": b"not a scan" * 50}[damage])
    error = cli(
        "ct", path, "--out", "x.npy", "--beam", "parallel", "--arc", 0, 175.5, "--view-axis", 0, fails=True
    )
    assert path.name in error
    assert len(error.splitlines()) == 1
    assert [file.name for file in tmp_path.iterdir()] == [path.name]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"beam": "parallel"}, "angles are not known"),
        ({"angles": DEGREES}, "geometry is not known"),
        ({"angles": DEGREES, "source_origin": 90}, "needs source_detector and detector_spacing"),
        ({"beam": "parallel", "angles": DEGREES[1:]}, r"39 angles, but its shape is \(40, 32\)"),
        (
            {"beam": "parallel", "arc": (0, 180)},
            "ambiguous: are its views the rows or the columns.*--view-axis",
        ),
        (PARALLEL | {"slices": 1}, "slices 0 to 0"),
    ],
)
def test_what_is_missing_is_asked_for(tmp_path, keys, message):
    np.save(tmp_path / "s.npy", SINOGRAM)
    with pytest.raises(ValueError, match=f"s.npy: .*{message}"):
        read_scan(tmp_path / "s.npy", **keys)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("source_orign = 5", "'source_orign' is not a known key; did you mean 'source_origin'"),
        ("source_origin = 5,5", "not valid TOML"),
        ("source_origin = -5", "source_origin must be a finite number above 0"),
        ("version = 2", "version 2"),
    ],
)
def test_bad_geometry_files(tmp_path, text, message):
    (tmp_path / "g.toml").write_text(text)
    with pytest.raises(ValueError, match=f"g.toml: .*{message}"):
        read_scan(write_exchange(tmp_path / "s.h5"), tmp_path / "g.toml")


def test_missing_datasets_and_dangling_links(tmp_path):
    path = write_nexus(tmp_path / "s.nxs", linked=True)
    (tmp_path / "frames.h5").unlink()
    with pytest.raises(
        ValueError, match=r"s.nxs: .*detector/data links to .* in frames.h5, which is missing"
    ):
        read_scan(path)
    with h5py.File(write_exchange(tmp_path / "s.h5"), "a") as file:
        del file["exchange/data"]
    with pytest.raises(ValueError, match=r"s\.h5: it has no dataset exchange/data"):
        read_scan(tmp_path / "s.h5")
    layout = h5py.VirtualLayout((VIEWS, 3, BINS), "u2")
    layout[:] = h5py.VirtualSource("gone.h5", "frames", layout.shape)
    with h5py.File(tmp_path / "s.h5", "a") as file:
        file.create_virtual_dataset("exchange/data", layout)
    with pytest.raises(ValueError, match=r"links to gone\.h5, which is missing"):
        read_scan(tmp_path / "s.h5")


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_nothing_is_unpickled(tmp_path):
    trap = np.array([[Trap(tmp_path / "sprung")] * 2] * 2)
    np.save(tmp_path / "a.npy", trap)
    np.savez(tmp_path / "b.npz", sinogram=trap)
    (tmp_path / "c.npy").write_bytes(pickle.dumps(trap))
    for name in ("a.npy", "b.npz", "c.npy"):
        with pytest.raises(ValueError, match="pickled"):
            read_scan(tmp_path / name, **PARALLEL)
    assert not (tmp_path / "sprung").exists()


def test_a_declared_size_over_the_limit_is_refused(cli, tmp_path):
    with h5py.File(tmp_path / "huge.h5", "w") as file:
        file.create_dataset("exchange/data", (10**5, 10**4, 10**6), "u2", chunks=(1, 1, 1000))
        file["exchange/theta"] = np.linspace(0, 180, 10**5)
    assert f"over the memory limit of {MEMORY_LIMIT:g} GB" in cli(
        "ct", "huge.h5", "--out", "x.h5", fails=True
    )
    write_exchange(tmp_path / "s.h5")
    assert "100000 x 100000 pixels" in cli("ct", "s.h5", "--out", "x.h5", "--size", 10**5, fails=True)
    assert "limit of 0.0001 GB" in cli("ct", "s.h5", "--out", "x.h5", "--memory-limit", 1e-4, fails=True)
