"""Runs the benchmarks, and writes their table and chart. The whole set takes about half an hour."""

import argparse
from functools import partial
from pathlib import Path

import torch
from matplotlib import pyplot

from . import eigenvalues, iteration, scale, solving, training
from .timing import Row


def line(row: Row) -> str:
    verdict = "none" if row.limit is None else f"{row.limit:.3g}, {'met' if row.value <= row.limit else '**missed**'}"
    return f"| {row.work} | {row.reference} | {row.value:.3g} | {verdict} | {row.detail} |"


def chart(rows: list[Row], path: Path) -> None:
    figure, axes = pyplot.subplots(figsize=(10, 1 + 0.3 * len(rows)), layout="constrained")
    speedups = [1 / row.value for row in rows]
    colours = ["C0" if speedup >= 1 else "C3" for speedup in speedups]
    bars = axes.barh(range(len(rows)), [speedup - 1 for speedup in speedups], left=1, color=colours)
    axes.bar_label(bars, [f"{float(f'{speedup:.2g}'):g}×" for speedup in speedups], padding=3, fontsize=9)
    axes.set_yticks(range(len(rows)), [f"{row.work}  vs  {row.reference}" for row in rows], fontsize=9)
    axes.axvline(1, color="k", linewidth=0.8)
    axes.set(xscale="log", xlim=(min(1, *speedups) / 6, 8 * max(1, *speedups)), ylim=(len(rows) - 0.4, -0.6))
    axes.set_xlabel("peer's time ÷ ours (red: we are slower)")
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--output", type=Path, default=Path("output"))
    parser.add_argument("--data", type=Path, default=Path("../shared/data"), help="the folder with water and LUND")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, only to see that everything runs")
    parser.add_argument(
        "--only", nargs="+", choices=["iteration", "solving", "training", "eigenvalues", "sparse", "batches"]
    )
    arguments = parser.parse_args()
    suites = {
        "iteration": iteration.run,
        "solving": solving.run,
        "training": training.run,
        "eigenvalues": partial(eigenvalues.run, data=arguments.data),
        "sparse": scale.sparse_growth,
        "batches": scale.batches,
    }
    lines = ["| work | reference | ours ÷ reference | target | measured |", "| --- " * 5 + "|"]
    print(f"torch {torch.__version__}, {arguments.device}, {torch.get_num_threads()} threads", *lines, sep="\n")
    against_peers = []
    for name in arguments.only or suites:
        torch.manual_seed(0)
        for row in suites[name](arguments.device, arguments.quick):
            lines.append(line(row))
            print(lines[-1], flush=True)
            if any(peer in row.reference for peer in ("printed", "pymanopt", "geoopt", "torch", "lobpcg")):
                against_peers.append(row)
    arguments.output.mkdir(parents=True, exist_ok=True)
    (arguments.output / "benchmarks.md").write_text("\n".join([*lines, ""]), encoding="utf-8")
    if against_peers:
        chart(against_peers, arguments.output / "benchmarks.png")


if __name__ == "__main__":
    main()
