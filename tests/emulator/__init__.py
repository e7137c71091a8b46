"""An emulated GPU: it gives torch's CPU build a device that is called "cuda" or "mps".

Like the real one, it refuses operands on two devices, serves only the operators that torch lists for it, takes torch's
foreach and fused routes, counts host syncs, and replays a CUDA graph by address. Its numbers are those of the CPU's
kernels. It has no streams, cuDNN, Triton or second device, and says nothing about speed.

It needs g++ and torch 2.13, and compiles itself at first use. To run a script on it:

    python -m tests.emulator cuda examples/demo.py --device cuda
"""

import ctypes
import hashlib
import importlib.metadata
import importlib.util
import os
import subprocess
import sys
import tempfile
from pathlib import Path

TORCH = Path(importlib.util.find_spec("torch").origin).parent
kind = None  # "cuda" or "mps", once it has started.
native = None  # The C++ half.


def start(device):
    """Add the device to this process. torch looks for its backends once, so it must not have been imported."""
    global kind, native
    if "torch" in sys.modules:
        raise RuntimeError("The emulator must start before torch is imported.")
    if (
        not (version := importlib.metadata.version("torch")).startswith("2.13.")
        or (TORCH / "lib/libc10_cuda.so").exists()
    ):
        raise RuntimeError(f"The emulator needs the CPU build of torch 2.13, not {version}.")
    ctypes.CDLL(str(TORCH / "lib/libtorch_global_deps.so"), ctypes.RTLD_GLOBAL)
    kind, native = device, ctypes.CDLL(str(_compiled(version)))
    native.take_syncs.restype, native.is_capturing.restype = ctypes.c_char_p, ctypes.c_bool
    native.register_device(kind == "mps")
    from . import frontend, operators

    operators.serve()
    frontend.install()


def take_syncs():
    """The cause of each host sync since the last call."""
    return native.take_syncs().decode().splitlines()


def _compiled(version):
    source = Path(__file__).with_name("device.cpp")
    digest = hashlib.sha256(source.read_bytes() + f"{TORCH} {version}".encode()).hexdigest()[:12]
    library = Path(tempfile.gettempdir()) / f"istiefel-emulator-{digest}.so"
    if not library.exists():
        partial = library.with_suffix(f".{os.getpid()}")  # Another process may be compiling it too.
        compiler = ["g++", "-std=c++20", "-O1", "-w", "-shared", "-fPIC", f"-I{TORCH}/include"]
        linker = [f"-L{TORCH}/lib", f"-Wl,-rpath,{TORCH}/lib", "-lc10", "-ltorch_cpu"]
        subprocess.run([*compiler, source, *linker, "-o", partial], check=True)
        partial.replace(library)
    return library
