"""Draw docs/images/noises.png: one MNIST digit under each stage of noise."""

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure

import nnrare
from nnrare.perturbations import ChainDraws, InputSpace
from nnrare.support.devices import CPU
from nnrare.support.stream import Stream

_SPECS = (
    *("gaussian:0.15", "laplace:0.1", "speckle:0.4", "shot:5", "impulse:0.08", "dead:0.25"),
    *("rotate:15", "shift:1.5", "zoom:0.15", "blur:0.7", "brightness:0.15", "contrast:0.4", "rotate:15+shot:5"),
)
# A stage's few parameters are shown this many sigmas out.
_SIGMAS = 2.0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("docs/images/noises.png"))
    x = nnrare.load_data().input(4)
    images = {"clean": x}
    for spec in _SPECS:
        chain = ChainDraws(nnrare.Chain(spec), InputSpace(tuple(x.shape)))
        z = Stream(spec, device=CPU).normal(1, chain.dim)
        z[:, list(chain.decisive) if chain.dim > 2 else slice(None)] = -_SIGMAS if "contrast" in spec else _SIGMAS
        images[spec] = chain.steps(x.flatten(), chain.law.from_normal(z))[-1]
    figure = Figure(figsize=(10, 3.3), layout="constrained")
    for axes, (title, image) in zip(figure.subplots(2, len(images) // 2).flat, images.items(), strict=True):
        axes.imshow(torch.reshape(image, x.shape[-2:]), cmap="gray", vmin=0, vmax=1, interpolation="nearest")
        axes.set_title(title, fontsize=10)
        axes.set_axis_off()
    figure.savefig(parser.parse_args().out, dpi=90)


if __name__ == "__main__":
    main()
