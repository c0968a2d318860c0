"""Each ONNX operator gives the standard's result, or declines the node so that onnxruntime runs the model."""

import dis
import importlib
import inspect
import pkgutil
import warnings

import numpy as np
import pytest
import torch
from onnx.backend.test.case import node as standard

from nnrare.networks.formats.onnx.graph import GraphNode
from nnrare.networks.formats.onnx.operators import OPERATORS
from nnrare.networks.formats.onnx.reading import read_constants, read_nodes


def standard_cases():
    """The onnx package's own cases, which it makes as their modules are imported."""
    ours = {name.lower() for name in OPERATORS} | {"rangeop"}
    state = np.random.get_state()
    with warnings.catch_warnings(action="ignore"):
        for module in pkgutil.iter_modules(standard.__path__):
            if module.name.replace("_", "") in ours:
                importlib.import_module(f"{standard.__name__}.{module.name}")
    np.random.set_state(state)
    return standard._NodeTestCases


def results(case):
    """Pairs of our output and the expected one. Whatever is raised here would leave the model to onnxruntime."""
    graph, (inputs, expected) = case.model.graph, case.data_sets[0]
    values = read_constants(case.model)
    values |= {each.name: torch.from_numpy(np.array(array)) for each, array in zip(graph.input, inputs, strict=True)}
    for node in read_nodes(case.model):
        if fault := node.fault():
            raise NotImplementedError(fault)
        node.run(values, node.keywords())
    pairs = zip(graph.output, expected, strict=True)
    return [(values[each.name].numpy(), np.asarray(array)) for each, array in pairs if each.name in values]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.slow
def test_the_standards_cases_agree_or_are_declined():
    agreeing, differing = set(), []
    for case in standard_cases():
        try:
            pairs = results(case)
        except Exception:
            continue
        for ours, expected in pairs:
            tolerance = 1e-2 if expected.dtype == np.float16 else case.rtol
            alike = (ours.shape, ours.dtype) == (expected.shape, expected.dtype)
            if alike and np.allclose(ours, expected, tolerance, tolerance / 100, equal_nan=True):
                agreeing.update(node.op_type for node in case.model.graph.node)
            else:
                differing.append(case.name)
    assert differing == []
    # The standard has no cases for scikit-learn's operators.
    assert OPERATORS.keys() - agreeing <= {"LinearClassifier", "Normalizer", "Scaler", "Swish"}


def test_no_operator_takes_an_argument_that_it_ignores():
    ignored = []
    for operator, function in OPERATORS.items():
        used = set(function.__code__.co_cellvars)
        for step in dis.get_instructions(function):
            if "LOAD_FAST" in step.opname or step.opname == "DELETE_FAST":
                used.update(step.argval if isinstance(step.argval, tuple) else [step.argval])
        ignored += [f"{operator}.{name}" for name in inspect.signature(function).parameters if name not in used]
    assert ignored == []


@pytest.mark.parametrize(
    ("operator", "inputs", "attributes", "declined"),
    [
        ("Relu", 1, {"leak": 0.1}, True),
        ("Relu", 2, {}, True),
        ("BatchNormalization", 5, {"training_mode": 1}, True),
        ("BatchNormalization", 5, {"training_mode": 0, "momentum": 0.5}, False),
        ("Resize", 4, {"keep_aspect_ratio_policy": "not_larger"}, True),
    ],
)
def test_what_is_not_implemented_is_declined(operator, inputs, attributes, declined):
    assert (GraphNode(operator, ["x"] * inputs, ["y"], attributes, "node", 19).fault() is not None) == declined
