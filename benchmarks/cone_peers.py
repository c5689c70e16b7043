"""RTK and mbirtorch on one of our circular cone-beam scans, with arrays in our order."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from imsolve.operators import ConeBeam


class Scan(NamedTuple):
    """A cube of `side` voxels, and a square detector of `pixels`."""

    side: int
    angles: Any
    pixels: int
    spacing: float
    source_origin: float
    source_detector: float
    voxel: float = 1.0

    def operator(self) -> ConeBeam:
        return ConeBeam(*self)


class RTK:
    """It turns about its y axis, which is our z; its z is our rows."""

    def __init__(self, scan: Scan, depth: int | None = None) -> None:
        import itk

        self._shape = scan.side, depth or scan.side, scan.side
        self._itk, self._rtk, self._scan, self._type = itk, itk.RTK, scan, itk.Image[itk.F, 3]
        self._geometry = itk.RTK.ThreeDCircularProjectionGeometry.New()
        for angle in np.rad2deg(scan.angles):
            self._geometry.AddProjection(scan.source_origin, scan.source_detector, float(angle))

    def _image(self, array: Any, spacing: list[float]) -> Any:
        image = self._itk.image_from_array(np.ascontiguousarray(array, np.float32))
        image.SetSpacing(spacing)
        image.SetOrigin(
            [-(size - 1) / 2 * step for size, step in zip(array.shape[::-1], spacing, strict=True)]
        )
        return image

    def _volume(self, x: Any = None) -> Any:
        return self._image(
            np.zeros(self._shape, np.float32) if x is None else x.swapaxes(0, 1),
            [self._scan.voxel] * 3,
        )

    def _projections(self, y: Any = None) -> Any:
        scan = self._scan
        return self._image(
            np.zeros((len(scan.angles), scan.pixels, scan.pixels), np.float32) if y is None else y,
            [scan.spacing, scan.spacing, 1.0],
        )

    def _run(self, method: Any, first: Any, second: Any, **settings: Any) -> Any:
        method.SetInput(0, first)
        method.SetInput(1, second)
        method.SetGeometry(self._geometry)
        for name, value in settings.items():
            getattr(method, f"Set{name}")(value)
        method.Update()
        return self._itk.array_from_image(method.GetOutput())

    def project(self, x: Any) -> Any:
        method = self._rtk.JosephForwardProjectionImageFilter[self._type, self._type].New()
        return self._run(method, self._projections(), self._volume(x))

    def back_project(self, y: Any) -> Any:
        method = self._rtk.JosephBackProjectionImageFilter[self._type, self._type].New()
        return self._run(method, self._volume(), self._projections(y)).swapaxes(0, 1)

    def fdk(self, y: Any) -> Any:
        method = self._rtk.FDKConeBeamReconstructionFilter[self._type].New()
        return self._run(method, self._volume(), self._projections(y)).swapaxes(0, 1)

    def sart(self, y: Any, iterations: int) -> Any:
        method = self._rtk.SARTConeBeamReconstructionFilter[self._type, self._type].New()
        settings = {"NumberOfIterations": iterations, "EnforcePositivity": True, "Lambda": 0.5}
        return self._run(method, self._volume(), self._projections(y), **settings).swapaxes(0, 1)


class MBIR:
    """Its volumes are (rows, columns, slices)."""

    def __init__(self, scan: Scan, **settings: Any) -> None:
        import mbirtorch

        shape = len(scan.angles), scan.pixels, scan.pixels
        self._model = mbirtorch.ConeBeamModel(
            shape, np.float32(scan.angles), scan.source_detector, scan.source_origin
        )
        self._model.set_params(delta_det_channel=scan.spacing, delta_det_row=scan.spacing, verbose=0)
        self._model.set_params(recon_shape=(scan.side,) * 3, delta_voxel=scan.voxel, **settings)

    @staticmethod
    def _ours(x: Any) -> Any:
        return np.asarray(x).transpose(2, 0, 1)

    def project(self, x: Any) -> Any:
        return np.asarray(self._model.forward_project(np.ascontiguousarray(x.transpose(1, 2, 0))))

    def back_project(self, y: Any) -> Any:
        return self._ours(self._model.back_project(y))

    def fdk(self, y: Any) -> Any:
        return self._ours(self._model.recon_fdk(y))

    def solve(self, y: Any, iterations: int) -> Any:
        return self._ours(
            self._model.recon(y, max_iterations=iterations, print_logs=False, logfile_path=None)[0]
        )
