"""What the examples share: their options, their output folder and scikit-learn's digits."""

import argparse
import sys
from pathlib import Path

import torch
from matplotlib.figure import Figure
from sklearn.datasets import load_digits
from torch import Tensor


def options(description: str | None) -> argparse.ArgumentParser:
    sys.stdout.reconfigure(errors="replace")  # Not every console can print ᵀ.
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--device", default="cpu", help="cpu, cuda, ...")
    parser.add_argument("--output", type=Path, default=Path("output"), help="the folder for pictures")
    return parser


def save(figure: Figure, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
    print(f"Saved {path}")


def digits(device: str) -> tuple[Tensor, Tensor]:
    """1797 shuffled images of 64 pixels in [0, 1], and their labels (E. Alpaydin and C. Kaynak, UCI)."""
    images, labels = load_digits(return_X_y=True)
    order = torch.randperm(len(labels), generator=torch.Generator().manual_seed(0))
    return torch.tensor(images / 16, dtype=torch.float32)[order].to(device), torch.tensor(labels)[order].to(device)
