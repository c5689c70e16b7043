"""A small scan with a known answer, and the files that hold it."""

import h5py
import numpy as np
import tifffile
from oracles import disc

from imsolve.operators import ParallelBeam

VIEWS, BINS = 40, 32
DEGREES = np.linspace(0, 180, VIEWS, endpoint=False)
IMAGE = 0.05 * disc((BINS, BINS), 11, (1, -2)) + 0.05 * disc((BINS, BINS), 3, (4, 2))
SINOGRAM = ParallelBeam(IMAGE.shape, np.deg2rad(DEGREES), BINS)(IMAGE)


def stack(slices):
    """Line integrals of (slices, views, bins), each slice denser than the last."""
    return SINOGRAM * np.linspace(1, 1.5, slices, dtype=np.float32)[:, None, None]


def counted(slices=3):
    """Projections of (views, slices, bins), flats and darks, with a gain for each bin and little noise."""
    random = np.random.default_rng(0)
    gain = random.uniform(3e4, 5e4, (slices, BINS))
    frames = (
        gain * np.exp(-stack(slices).swapaxes(0, 1)),
        np.tile(gain, (5, 1, 1)),
        np.zeros((5, slices, BINS)),
    )
    return [np.rint(100 + frame + random.normal(0, 3, frame.shape)).astype(np.uint16) for frame in frames]


def write_exchange(path, slices=3):
    with h5py.File(path, "w") as file:
        for name, array in zip(
            ("data", "data_white", "data_dark", "theta"), (*counted(slices), DEGREES), strict=True
        ):
            file[f"exchange/{name}"] = array
    return path


def write_virtual(path, name, source, shape):
    layout = h5py.VirtualLayout(shape, "u2")
    layout[:] = h5py.VirtualSource(source, "frames", shape)
    with h5py.File(path, "a") as file:
        file.pop(name, None)
        file.create_virtual_dataset(name, layout)


def write_nested(folder):
    """s.h5 -> middle.h5 -> raw/frames.h5"""
    frames = counted()[0]
    (folder / "raw").mkdir()
    with h5py.File(folder / "raw/frames.h5", "w") as file:
        file["frames"] = frames
    write_virtual(folder / "middle.h5", "frames", "raw/frames.h5", frames.shape)
    write_virtual(write_exchange(folder / "s.h5"), "exchange/data", "middle.h5", frames.shape)
    return folder / "s.h5"


def write_series(folder, **series):
    for name, frames in series.items():
        for number, frame in enumerate(frames):
            tifffile.imwrite(folder / f"{name}_{number:04d}.tif", frame)
