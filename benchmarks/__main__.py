"""Runs the benchmarks, and writes their tables and chart. The whole set takes about half an hour."""

import argparse
import platform
from functools import partial
from importlib.metadata import version
from pathlib import Path

import torch
from threadpoolctl import threadpool_info

from . import adapters, eigenvalues, iteration, report, scale, serving, solving, symplectic, training

PACKAGES = ("torch", "numpy", "scipy", "geoopt", "geotorch", "pogo-torch", "pymanopt", "xitorch")


def setting(device: str) -> str:
    """The versions, and the BLAS kernels that NumPy and SciPy have chosen."""
    versions = ", ".join(f"{name} {version(name)}" for name in PACKAGES)
    pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    kernels = sorted({f"{pool['internal_api']} {pool['version']} ({pool.get('architecture')})" for pool in pools})
    blas = "MKL" if torch.backends.mkl.is_available() else "its own BLAS"
    return (
        f"{device}, {platform.machine()}, {torch.get_num_threads()} threads. {versions}. "
        f"torch uses {blas} ({torch.backends.cpu.get_cpu_capability()}); NumPy and SciPy use {' and '.join(kernels)}."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--output", type=Path, default=Path("output"))
    parser.add_argument("--data", type=Path, default=Path("../shared/data"), help="the folder of Matrix Market files")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, only to see that everything runs")
    suites = {
        "serving": serving.run,
        "training": training.run,
        "adapters": adapters.run,
        "water": lambda *options: solving.water(*options, data=arguments.data),
        "middling": solving.middling,
        "symplectic": symplectic.nearest,
        "frames": symplectic.frames,
        "solving": solving.run,
        "iteration": iteration.run,
        "batches": scale.batches,
        "sparse": scale.sparse_growth,
        "eigenvalues": lambda *options: eigenvalues.run(*options, data=arguments.data),
    }
    parser.add_argument("--only", nargs="+", choices=suites)
    arguments = parser.parse_args()
    show = partial(print, flush=True)
    show(machine := setting(arguments.device))
    rows = []
    for name in arguments.only or suites:
        torch.manual_seed(0)
        for row in suites[name](arguments.device, arguments.quick):
            rows.append(row)
            show(report.line(row))
    arguments.output.mkdir(parents=True, exist_ok=True)
    (arguments.output / "benchmarks.md").write_text(f"{machine}\n\n{report.tables(rows)}", encoding="utf-8")
    if any(row.label for row in rows):
        report.chart(rows, arguments.output / "benchmarks.png")


if __name__ == "__main__":
    main()
