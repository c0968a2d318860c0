"""What keeps the code open to a newcomer. `make lint` holds the layers."""

import ast
import gc
from collections import Counter
from pathlib import Path

import pytest
import torch

import nnrare
from nnrare.problems import parse_problem
from tests.cases import Function, audit, plane

MODULES = list(Path(nnrare.__file__).parent.rglob("*.py"))


def test_no_folder_holds_over_twenty_modules():
    assert max(Counter(module.parent for module in MODULES).values()) <= 20


def test_each_class_name_has_one_meaning():
    nodes = (node for module in MODULES for node in ast.walk(ast.parse(module.read_text())))
    names = Counter(node.name.lstrip("_") for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


WORK = {
    "proof": lambda: audit(plane(5), rtol=0.4),
    "cross-check": lambda: audit(plane(5), clip=(-9, 9), rtol=0.4),
    "heavy tails": lambda: audit(plane(99), "pareto:1,3", rtol=0.4),
    "annealing": lambda: audit(Function(lambda x: x[:, 0] - 3), dim=2, method="annealing", rtol=0.4),
    "another layout": lambda: nnrare.audit(plane(5), torch.zeros(2, 1), "gaussian:1"),
    "points": lambda: nnrare.dominating_points(plane(5), torch.zeros(2)),
    "named problem": lambda: nnrare.estimate(parse_problem("sum:law=exponential"), rtol=0.4),
}


@pytest.mark.parametrize("name", WORK)
def test_no_work_leaves_a_reference_cycle(name):
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        WORK[name]()
        gc.collect()
        kinds = {type(each).__name__ for each in gc.garbage if str(type(each).__module__).startswith("nnrare")}
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
    assert not kinds
