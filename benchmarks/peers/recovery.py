"""BART's two ways from a Look-Locker scan to T1. Each returns the map (y, x) in ms, and its CPU-seconds."""

import numpy as np
import torch

from benchmarks.peers.programs import Bart
from benchmarks.problems.maps import DELAY, INTERVAL
from benchmarks.table import cpu_seconds
from ir2d2_core.physics.density import density_weights
from tests.support.quantities import recovery


class BartRecovery(Bart):
    """A Look-Locker scan in frames of 8 spokes and 8 virtual coils. All of BART's commands are timed."""

    def __init__(self, scan, folder):
        self.folder, self.size = folder, scan.header.encodings[0].recon.matrix[0]
        kspace = np.stack([each.data for each in scan.acquisitions], 1)
        points = np.pad([each.traj * self.size for each in scan.acquisitions], ((0, 0), (0, 0), (0, 1)))
        self._write("raw", kspace[..., None])
        self._run("cc -p8 -A raw few")
        self._kspace, self._points = self._read("few").reshape(8, *kspace.shape[1:]), points
        late = slice(len(points) // 2, None)  # The coil maps come from the steady state.
        self._write("t", points[late])
        self._write("kw", (self._kspace[:, late] * self._density(points[late]))[..., None])
        t1, degrees = np.meshgrid(np.geomspace(100, 5000, 400), np.linspace(3, 9, 25))
        atoms = recovery(t1.ravel(), degrees.ravel(), len(points), INTERVAL, DELAY)
        atoms = atoms.reshape(-1, 8, atoms.shape[1]).mean(1)
        basis = np.linalg.eigh(atoms @ atoms.T)[1][:, :-5:-1]
        self._atoms, self._t1 = basis.T @ atoms / np.linalg.norm(atoms, axis=0), t1.ravel()
        self._write("basis", basis.T.reshape(4, -1, *[1] * 5))
        self._write_frames(8)
        self._write("w", np.sqrt(self._density(points) * len(basis)).reshape(len(basis), 1, 1, 8, -1, 1))

    def subspace(self, prior):
        """T1 (y, x) from `pics` with four curves and a dictionary, and the seconds without the dictionary."""
        began = cpu_seconds()
        self.ecalib(24)
        self._run(f"pics -S -e -i100 -R {prior} -B basis -p w -t frames_t frames_k espirit out")
        seconds, images = cpu_seconds() - began, self._read("out").reshape(4, self.size, self.size)
        return np.array(
            [self._t1[np.abs(self._atoms.T @ row).argmax(0)] for row in images.swapaxes(0, 1)]
        ), seconds

    def moba(self):
        """The same from the nonlinear model, in frames of 24 spokes."""
        self._write_frames(24)
        times = INTERVAL * np.arange(len(self._points)).reshape(-1, 24).mean(1) / 1000
        self._write("times", times.reshape(-1, *[1] * 5))
        began, n = cpu_seconds(), self.size
        self._run(
            "moba -L -l1 -i10 -R2 -C200 -j0.001 -B0.0 -t frames_t frames_k times wide",
            f"resize -c 0 {n} 1 {n} wide out",
            # Or it spends half of its time on getting freed memory back from the kernel.
            **dict.fromkeys(("MALLOC_MMAP_THRESHOLD_", "MALLOC_TRIM_THRESHOLD_"), str(2**31 - 1)),
        )
        steady, start, rate = np.abs(self._read("out").reshape(3, n, n)) + 1e-9
        return 1000 * start / steady / rate + 2 * DELAY, cpu_seconds() - began

    def _write_frames(self, spokes):
        samples = self._points.shape[1]
        self._write(
            "frames_k", self._kspace.reshape(8, -1, 1, spokes, samples, 1).transpose(1, 2, 0, 3, 4, 5)
        )
        self._write("frames_t", self._points.reshape(-1, 1, 1, spokes, samples, 3))

    def _read(self, name):
        return np.fromfile(self.folder / f"{name}.cfl", np.complex64)

    @staticmethod
    def _density(points):
        return density_weights(torch.from_numpy(points[..., :2]).flatten(0, 1)).view(points.shape[:2]).numpy()
