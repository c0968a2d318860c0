"""A classifier whose failure probabilities are known exactly, and made-up results for code that only reads them."""

import math

import numpy as np
import torch
from safetensors.torch import save_file
from scipy.stats import norm
from torch import nn

from nnrare.core.result import Estimate
from nnrare.study.header import Header
from nnrare.study.results import Results
from nnrare.study.rows import Row, error_record

NOISE = "gaussian:1"


def plane(features=3):
    """Scores (0, x[0]): an input of class 0 fails when its first element reaches 0."""
    layer = nn.Linear(features, 2)
    with torch.no_grad():
        layer.weight.zero_()[1, 0] = 1
        layer.bias.zero_()
    return nn.Sequential(layer)


def inputs_failing_with(probabilities, features=3):
    """Inputs of class 0 that `plane` misclassifies with these probabilities under NOISE."""
    x = np.zeros((len(probabilities), features), np.float32)
    x[:, 0] = norm.ppf(probabilities)
    return x


def plane_files(folder, probabilities):
    """The start of a command that audits such inputs."""
    save_file(plane().state_dict(), folder / "plane.safetensors")
    np.savez(folder / "inputs.npz", x=inputs_failing_with(probabilities), y=np.zeros(len(probabilities), int))
    return [str(folder / "plane.safetensors"), "--data", str(folder / "inputs.npz")]


def numbers(records):
    """Results without their timings."""
    return [{name: value for name, value in record.items() if name != "seconds"} for record in records]


def made_up(index, probability, low=None, high=None, *, status="checked", label=0, name=None, log=False, **facts):
    values = (probability, probability * 0.9 if low is None else low, probability * 1.1 if high is None else high)
    middle, *ends = values if log else (math.log(value) if value else -math.inf for value in values)
    estimate = Estimate(
        method="made-up",
        log_probability=middle,
        log_interval=tuple(ends),
        status=status,
        index=index,
        label=label,
        **{"noise": NOISE, "prediction": label, **facts},
    )
    return Row.from_dict({**estimate.to_dict(), "name": name})


def errored(index, message="the file is damaged"):
    return Row.from_dict(error_record(index, NOISE, 0, "made-up", message))


def results_of(rows, *, gate=None, class_names=None, inputs=None, name="made up"):
    size = inputs or max(row.index for row in rows) + 1
    header = Header(
        version="0.1.0",
        started="2026-01-01T00:00:00+00:00",
        model={"name": name, "sha256": "0" * 64, "classes": 10},
        data={
            "name": name,
            "sha256": "1" * 64,
            "size": size,
            "shape": [3],
            "labelled": True,
            "class_names": class_names,
        },
        inputs="all",
        noises=list(dict.fromkeys(row.noise for row in rows)),
        settings={"confidence": 0.95},
        gate=gate,
    )
    results = Results(header)
    for row in rows:
        results.add(row)
    return results
