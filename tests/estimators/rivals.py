"""Models made of given margins, and the rest of a score as `auto` first sees it."""

import torch
from torch import nn

import nnrare
from nnrare.core import Run, Settings
from nnrare.estimators.auto.cuts import Approach, Rest


class Rivals(nn.Module):
    def __init__(self, margins):
        super().__init__()
        self.margins = margins

    def forward(self, x):
        return torch.stack([torch.zeros_like(x[:, 0]), *self.margins(x)], 1)


def step(holds):
    return torch.where(holds, 1.0, -50.0)


def searching(score, dim=6):
    problem = nnrare.Problem(score, nnrare.Gaussian(1.0), dim)
    run = Run(problem, Settings(device="cpu"))
    problem.place(run.device)
    return Rest(Approach(problem, run.margins(problem, run.stream.normal(400, dim)), run)), run
