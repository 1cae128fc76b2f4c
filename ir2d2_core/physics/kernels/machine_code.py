"""Compile a kernel, keep its machine code beside Python's bytecode for the next process, and run it."""

import ctypes
import hashlib
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib.util import cache_from_source
from pathlib import Path
from typing import Any

import llvmlite
import torch
from llvmlite import binding
from torch import Tensor

from ir2d2_core.atomic import AtomicWrite
from ir2d2_core.physics.kernels.language import COUNTERS, Program, assembly

_DIGEST = hashlib.sha256().digest_size
_compiling = threading.Lock()


class Kernel:
    """A function that writes a `Program`. It is compiled at its first call, and runs without the GIL."""

    def __init__(self, write: Callable[[Program], None]) -> None:
        self._write = write
        self._engine: binding.ExecutionEngine | None = None  # It owns the machine code.
        self._address = 0

    def __call__(self, threads: int, *arguments: Tensor | int) -> None:
        """Run it on at most so many threads. Nothing checks the sizes or strides of the tensors."""
        if not self._address:
            with _compiling:
                self._engine = self._engine or self._loaded()
                self._address = self._engine.get_function_address("kernel")
        numbers = [0] * COUNTERS + [
            each.data_ptr() if isinstance(each, Tensor) else each for each in arguments
        ]
        packed = (ctypes.c_int64 * len(numbers))(*numbers)
        if threads > 1 and (parallel := _torchs_threads()):
            parallel(ctypes.c_void_p(self._address), packed, threads, 0)
        else:
            ctypes.CFUNCTYPE(None, ctypes.c_void_p)(self._address)(packed)

    def _loaded(self) -> binding.ExecutionEngine:
        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        triple, *processor = _host()
        machine = binding.Target.from_triple(triple).create_target_machine(*processor, opt=1, jit=True)
        path = _file_of(self._write)
        if (code := _kept(path)) is None:
            code = _compiled(assembly(self._write), machine)
            _keep(path, code)
        engine = binding.create_mcjit_compiler(binding.parse_assembly(""), machine)
        engine.add_object_file(binding.ObjectFileRef.from_data(code))
        engine.finalize_object()
        return engine


def _compiled(text: str, machine: binding.TargetMachine) -> bytes:
    """Light optimisation takes the sums for addresses out of the loops. More gains nothing."""
    module = binding.parse_assembly(text)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    options = binding.create_pipeline_tuning_options(speed_level=1)
    options.loop_unrolling = options.loop_vectorization = False
    passes = binding.create_pass_builder(machine, options)
    passes.getModulePassManager().run(module, passes)
    return machine.emit_object(module)


def _host() -> tuple[str, str, str]:
    return (
        binding.get_process_triple(),
        binding.get_host_cpu_name(),
        binding.get_host_cpu_features().flatten(),
    )


def _file_of(write: Callable[[Program], None]) -> Path:
    """Its name follows all that the code depends on, since the nodes of a cluster may share the folder."""
    sources = [each.read_bytes() for each in sorted(Path(__file__).parent.glob("*.py"))]
    key = hashlib.sha256(repr((llvmlite.__version__, _host(), sources)).encode()).hexdigest()[:32]
    return Path(cache_from_source(__file__)).with_name(f"{write.__module__.rpartition('.')[2]}.{key}.kernel")


def _kept(path: Path) -> bytes | None:
    """The code in the file, if it is there and whole."""
    with suppress(OSError):
        stored = path.read_bytes()
        if hashlib.sha256(stored[_DIGEST:]).digest() == stored[:_DIGEST]:
            return stored[_DIGEST:]
    return None


def _keep(path: Path, code: bytes) -> None:
    """Where Python would write no bytecode, every process compiles for itself."""
    if not sys.dont_write_bytecode:
        with suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            with AtomicWrite(path) as file:
                file.path.write_bytes(hashlib.sha256(code).digest() + code)


@cache
def _torchs_threads() -> Any:
    """OpenMP's call for a parallel region, if torch has it. Other threads would vie with its idle ones."""
    return getattr(ctypes.CDLL(torch._C.__file__), "GOMP_parallel", None)
