import csv

import pytest

from nnrare.papers import adaptive_importance_sampling as paper
from nnrare.papers.common import Workspace


def rows(experiment, name, folder):
    experiment(Workspace(folder, quick=True))
    assert (folder / f"{name}.png").exists()
    return list(csv.DictReader((folder / f"{name}.csv").read_text().splitlines()))


@pytest.mark.slow
def test_a_projection_needs_d_points_and_a_full_covariance_d_squared(tmp_path):
    found = rows(paper.dimension, "dimension", tmp_path)
    needed = {(row["rule"], row["fit"], int(row["dimension"])): float(row["sample_size"]) for row in found}
    assert needed["10 d", "full", 80] > 5 * needed["10 d", "full", 10]
    for rule, fit in (("10 d", "mean's direction"), ("10 d", "eigenvector"), ("10 d", "gradient"), ("d²", "full")):
        assert needed[rule, fit, 80] == pytest.approx(needed[rule, fit, 10], rel=0.25)


def test_intervals_fail_only_where_the_variance_is_infinite(tmp_path):
    found = rows(paper.finite_variance, "finite-variance", tmp_path)
    assert float(found[0]["coverage"]) < 0.75
    assert all(float(row["coverage"]) > 0.91 for row in found if float(row["finite_moments"]) > 2)
