"""BART and SigPy on a simulated scan. A reconstruction returns its image (y, x) and the seconds it took."""

import os
import subprocess
import time
from types import SimpleNamespace

import numpy as np
import torch

from ir2d2_core.evaluation.metrics import psnr
from ir2d2_core.physics.density import density_weights


def scaled_psnr(image, truth, inside=...):
    """The peers' images have a scale of their own, so they get the one that suits them best."""
    image, truth = torch.as_tensor(image).abs().nan_to_num()[inside], truth.abs()[inside]
    return psnr(image * (image * truth).sum() / image.square().sum().clamp_min(1e-30), truth)


def _weights(scan):
    return density_weights(scan.trajectory.flatten(0, 1)).view(scan.trajectory.shape[:2]).numpy()


class Bart:
    """Only the commands are timed: their input files and density weights are ready beforehand."""

    def __init__(self, scan, folder):
        self.folder, self.size = folder, len(scan.image)
        self._write("k", scan.kspace.numpy()[..., None])
        self._write("t", np.pad(scan.trajectory.numpy(), ((0, 0), (0, 0), (0, 1))))
        weights = _weights(scan)[..., None]
        self._write("w", np.sqrt(weights))
        self._write("kw", scan.kspace.numpy()[..., None] * weights)

    def ecalib(self, calibration):
        """Write the maps `espirit`, from a centre of `calibration` samples a side. Returns the seconds.

        Weighted gridding gives `ecalib` far better data than `nufft -i` does.
        """
        return self._run(
            f"nufft -a -d {self.size}:{self.size}:1 t kw gridded",
            "fft -u 3 gridded centre",
            f"ecalib -m1 -c0 -r {calibration} -t 0.004 centre espirit",
        )

    def pics(self, prior, weight, maps="espirit"):
        """100 iterations with the `prior` W (wavelets) or T (total variation). Weights help it converge."""
        seconds = self._run(f"pics -S -e -i100 -u 0.1 -R {prior}:3:0:{weight} -p w -t t k {maps} out")
        return self._image(), seconds

    def ecalib_and_pics(self, calibration, wavelet):
        first = self.ecalib(calibration)
        image, second = self.pics("W", wavelet)
        return image, first + second

    def nlinv(self, steps):
        """Also writes the maps `nlinv`."""
        seconds = self._run(f"nlinv -i{steps} -t t k out wide")
        self._run(f"resize -c 0 {self.size} 1 {self.size} wide cropped", "normalize 8 cropped nlinv")
        return self._image(), seconds

    def _run(self, *commands, **variables):
        began = time.perf_counter()
        for command in commands:
            words, environment = ["bart", *command.split()], os.environ | variables
            subprocess.run(words, cwd=self.folder, env=environment, check=True, capture_output=True)
        return time.perf_counter() - began

    def _image(self):
        shape = [int(n) for n in (self.folder / "out.hdr").read_text().splitlines()[1].split()]
        return np.fromfile(self.folder / "out.cfl", np.complex64).reshape(shape[1], shape[0])

    def _write(self, name, array):
        (self.folder / f"{name}.hdr").write_text(f"# Dimensions\n{' '.join(map(str, array.shape[::-1]))}\n")
        array.astype(np.complex64).tofile(self.folder / f"{name}.cfl")


class BartMovie(Bart):
    """The frames of a group on BART's dimension 10, in 8 virtual coils."""

    def __init__(self, group, folder):
        self.folder, self.size = folder, group.images.shape[-1]
        self._write(
            "raw", group.kspace.numpy().transpose(1, 0, 2, 3).reshape(len(group.maps), -1, 2 * self.size, 1)
        )
        self._run("cc -p8 -A raw few")
        frames, _, spokes, _ = group.kspace.shape
        few = np.fromfile(folder / "few.cfl", np.complex64).reshape(8, frames, spokes, -1)
        self._kspace, self._points = few.transpose(1, 0, 2, 3), group.trajectory
        weights = np.stack([_weights(SimpleNamespace(trajectory=each)) for each in group.trajectory])
        on_time_axis = (slice(None), *[None] * 6)
        self._write("frames_k", self._kspace[on_time_axis][..., None])
        self._write("frames_t", np.pad(self._points.numpy(), [(0, 0)] * 3 + [(0, 1)])[:, None][on_time_axis])
        self._write("frames_w", np.sqrt(weights)[:, None][on_time_axis][..., None])

    def calibrate(self, first, last):
        """Write the maps from the spokes of these frames, gridded together. Returns the seconds."""
        points = self._points[first:last].flatten(0, 1)
        self._write("t", np.pad(points.numpy(), ((0, 0), (0, 0), (0, 1))))
        weights = _weights(SimpleNamespace(trajectory=points))
        self._write("kw", (np.concatenate(self._kspace[first:last], axis=1) * weights)[..., None])
        return self.ecalib(24)

    def solve(self, prior, weight):
        """With the `prior` L (locally low rank) or T (total variation in time and space)."""
        priors = {
            "L": f"-i100 -R L:7:7:{weight}",
            "T": f"-i70 -C3 -R T:1024:0:{2 * weight} -R T:3:0:{weight / 3}",
        }
        seconds = self._run(f"pics -S -e -u0.25 {priors[prior]} -p frames_w -t frames_t frames_k espirit out")
        return np.fromfile(self.folder / "out.cfl", np.complex64).reshape(-1, self.size, self.size), seconds


class BartVolume(Bart):
    """A kooshball. The maps come from its centre, gridded at 32³."""

    def __init__(self, scan, folder):
        self.folder, self.size = folder, len(scan.image)
        kspace, points, weights = (
            scan.kspace.numpy()[..., None],
            scan.trajectory.numpy(),
            _weights(scan)[..., None],
        )
        central = (np.abs(points) < 16).all(-1, keepdims=True)
        arrays = {
            "k": kspace,
            "t": points,
            "w": np.sqrt(weights),
            "kw": kspace * weights * central,
            "tc": points * central,
        }
        for name, array in arrays.items():
            self._write(name, array)

    def calibrate(self):
        """Write the maps. Returns the seconds."""
        n = self.size
        return self._run(
            "nufft -a -d 32:32:32 tc kw gridded",
            "fft -u 7 gridded small",
            f"resize -c 0 {n} 1 {n} 2 {n} small centre",
            "ecalib -m1 -c0 -k5 -r16 -t0.004 centre espirit",
        )

    def solve(self, prior, weight):
        """With the `prior` W (wavelets) or T (total variation)."""
        steps = {"W": "-i60", "T": "-i40 -C3"}[prior]
        seconds = self._run(f"pics -S -e -u0.1 {steps} -R {prior}:7:0:{weight} -p w -t t k espirit out")
        return np.fromfile(self.folder / "out.cfl", np.complex64).reshape((self.size,) * 3), seconds


def sigpy_wavelet(scan, wavelet):
    """SigPy's ESPIRiT and 100 iterations of its ℓ1-wavelet reconstruction."""
    import sigpy
    from sigpy.mri import app

    kspace, points, weights = scan.kspace.numpy(), scan.trajectory.numpy()[..., ::-1].copy(), _weights(scan)
    sigpy.nufft(sigpy.nufft_adjoint(kspace, points, scan.maps.shape), points)  # compiles its kernels
    began = time.perf_counter()
    gridded = sigpy.fft(sigpy.nufft_adjoint(kspace * weights, points, scan.maps.shape), axes=(1, 2))
    maps = app.EspiritCalib(gridded, thresh=0.05, crop=0, show_pbar=False).run()
    image = app.L1WaveletRecon(kspace, maps, wavelet, weights=weights, coord=points, show_pbar=False).run()
    return image, time.perf_counter() - began
