import os
import signal

import pyscipopt
import pytest

import nnrare
from nnrare.cli import main
from nnrare.proof import scip


class Interrupter(pyscipopt.Eventhdlr):
    def eventinitsol(self):
        os.kill(os.getpid(), signal.SIGINT)


@pytest.mark.skipif(os.name != "posix", reason="it sends a signal")
def test_ctrl_c_inside_the_solver_is_an_interruption(monkeypatch, capfd):
    def interrupted_model():
        model = pyscipopt.Model()
        model.includeEventhdlr(Interrupter(), "interrupter", "presses Ctrl-C once solving starts")
        return model

    monkeypatch.setattr(scip, "Model", interrupted_model)
    assert main(["points", "--solver", "cvxpy", "--count", "1", "--json"]) == 130
    assert capfd.readouterr().out == ""


def test_the_time_limit_covers_building_the_program(monkeypatch):
    rows, add_up = [], scip.quicksum
    monkeypatch.setattr(scip, "quicksum", lambda terms: rows.append(None) or add_up(terms))
    # Each row of the program takes a second on this clock.
    monkeypatch.setattr("time.perf_counter", lambda: len(rows))
    found = nnrare.dominating_points(nnrare.load_model(), nnrare.load_data().input(0), solver="cvxpy", max_seconds=5)
    assert (found.proven, len(rows)) == (False, 5)
