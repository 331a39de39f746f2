"""Maps T1 and its uncertainty on a synthetic MRI slice, and draws the figure of docs/measurements/many.md."""

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch.distributions import LogNormal

import torch_eki as eki

SIDE, REPETITION, NOISE = 160, 0.015, 10.0
ANGLES = torch.tensor([2.0, 5.0, 10.0, 15.0, 25.0], dtype=torch.float64).deg2rad()
# Ellipses, each drawn over those before it: centre, half axes, T1 in seconds and equilibrium signal.
TISSUES = [
    ((0.0, 0.0), (0.78, 0.95), 1.4, 8000),
    ((0.0, 0.0), (0.62, 0.78), 0.85, 7000),
    ((-0.14, 0.1), (0.09, 0.3), 3.5, 10_000),
    ((0.14, 0.1), (0.09, 0.3), 3.5, 10_000),
    ((0.28, -0.45), (0.14, 0.12), 1.8, 8500),
]


def signal(parameters):
    """Map (voxels, 2) equilibrium signals and T1 to (voxels, angles), for a spoiled gradient echo."""
    s0, relaxed = parameters[:, :1], (-REPETITION / parameters[:, 1:]).exp()
    return s0 * ANGLES.sin() * (1 - relaxed) / (1 - relaxed * ANGLES.cos())


def phantom():
    """Return (SIDE, SIDE, 2) true parameters, NaN outside the head. The coil is weaker towards the left."""
    y, x = torch.meshgrid([torch.linspace(-1, 1, SIDE, dtype=torch.float64)] * 2, indexing="ij")
    truth = torch.full((SIDE, SIDE, 2), torch.nan, dtype=torch.float64)
    for (left, up), (width, height), t1, s0 in TISSUES:
        truth[((x - left) / width) ** 2 + ((y - up) / height) ** 2 < 1] = truth.new_tensor([s0, t1])
    truth[..., 0] *= (0.8 * (x - 0.8)).exp()
    return truth


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", default=Path(__file__).parents[2] / "docs" / "figures" / "t1_map.png")
    output = parser.parse_args().output
    torch.manual_seed(0)
    truth = phantom()
    inside = truth[..., 0].isfinite()
    clean, t1 = signal(truth[inside]), truth[inside][:, 1]
    prior = {"s0": LogNormal(8.0, 2.0), "t1": LogNormal(0.2, 1.0)}
    many = eki.invert_many(signal, prior, clean + NOISE * torch.randn_like(clean), NOISE)
    low, high = many.quantiles([0.05, 0.95])[..., 1]
    print(f"{many}\nThe 90 % intervals hold the true T1 in {((low < t1) & (t1 < high)).double().mean():.1%}.")

    figure = Figure((11.5, 3.0), layout="constrained")
    panels = [
        ("True T1, s", t1, "viridis", 0, 4),
        ("Estimate, s", many.estimate[:, 1], "viridis", 0, 4),
        ("Standard deviation, % of estimate", 100 * many.std[:, 1] / many.estimate[:, 1], "magma", 0, 20),
        ("Error over standard deviation", (many.estimate[:, 1] - t1) / many.std[:, 1], "RdBu_r", -3, 3),
    ]
    for axis, (title, values, colors, bottom, top) in zip(figure.subplots(1, 4), panels, strict=True):
        image = truth[..., 0].masked_scatter(inside, values)[:, SIDE // 12 : -SIDE // 12]
        figure.colorbar(axis.imshow(image, colors, vmin=bottom, vmax=top, origin="lower"), shrink=0.85)
        axis.set_title(title, fontsize=10)
        axis.set_axis_off()
    figure.savefig(output, dpi=90)


if __name__ == "__main__":
    main()
