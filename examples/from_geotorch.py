"""An orthogonal layer, moved over from geotorch by changing one line.

An autoencoder with orthonormal columns learns the principal subspace of the digits, so the SVD
gives its best possible loss.
"""

import time

import geotorch
import torch
from common import digits, options, save
from matplotlib import pyplot
from torch import nn

import torch_istiefel as ist

arguments = options(__doc__).parse_args()
torch.manual_seed(0)
images, _ = digits(arguments.device)
images = images - images.mean(0)
best = torch.linalg.svdvals(images)[8:].square().sum().item() / len(images)

before, after = nn.Linear(8, 64, bias=False), nn.Linear(8, 64, bias=False)
geotorch.orthogonal(before, "weight")  # The old line,
ist.orthogonal(after, "weight")  # and the new one.
after.weight = before.weight.detach()

figure = pyplot.figure(figsize=(10, 3.6), layout="constrained")
curves, pictures = figure.subplots(1, 2)
for name, layer in {"geotorch": before, "torch_istiefel": after}.items():
    optimizer = torch.optim.Adam(layer.to(arguments.device).parameters(), lr=0.02)
    losses, began = [], time.perf_counter()
    for _ in range(400):
        optimizer.zero_grad()
        W = layer.weight
        loss = (images - images @ W @ W.T).square().sum(1).mean()
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
    print(f"{name:15} loss {losses[-1]:.5f} (best possible {best:.5f}) in {time.perf_counter() - began:.1f} s")
    curves.plot(losses, label=name)
curves.axhline(best, color="k", linestyle=":", label="SVD")
curves.set(xlabel="step", ylabel="reconstruction error")
curves.legend()
tiles = nn.functional.pad(after.weight.detach().T.reshape(2, 4, 8, 8), (0, 1, 0, 1), value=torch.nan)
pictures.imshow(tiles.permute(0, 2, 1, 3).reshape(18, 36).cpu().numpy(), cmap="RdBu", vmin=-0.4, vmax=0.4)
pictures.set(title="the eight orthonormal columns")
pictures.axis("off")
save(figure, arguments.output / "from_geotorch.png")
