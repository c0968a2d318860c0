import math
import pickle

import numpy as np
import pytest
import torch
from scipy import stats

import nnrare
from nnrare.problems import PROBLEMS, GaussianBox, GaussianPolyhedron, Sum, TandemQueue, parse_problem
from nnrare.support.errors import InputError

EXACT = {
    "two-sided-sum:steps=10": 8.4898e-3,
    "two-sided-sum:steps=30": 1.5795e-5,
    "two-sided-sum:steps=50": 3.7551e-8,
    "two-sided-sum:steps=100": 1.3436e-14,
    "walk:level=3,sigma=0.2": 1.1566e-6,
    "walk:level=3,sigma=0.22": 9.1109e-6,
    "walk:level=3,sigma=0.24": 4.4530e-5,
    "walk:level=3,sigma=0.26": 1.5520e-4,
    "walk:level=3,sigma=0.28": 4.2276e-4,
    "walk:level=3,sigma=0.3": 9.5788e-4,
    "walk": 1.1566e-6,
    "sum:steps=10,level=20,law=exponential": 4.9954e-3,
    "mean:level=1.5": 1.0507e-6,
    "mean:level=2": 1.2698e-10,
    "example-1": stats.norm.sf(4) + stats.norm.sf(4.04),
    "example-2": stats.norm.sf(4) + stats.norm.sf(12),
    "box:dim=30,lower=2": stats.norm.sf(2) ** 30,
    "box:dim=100,lower=0,correlation=0.5": 1 / 101,
    "box:dim=2,lower=0,correlation=-0.6": 1 / 4 + math.asin(-0.6) / (2 * math.pi),
    "sum:law=exponential,level=80,lower=0.5": stats.gamma(10).sf(80) + stats.gamma(10).cdf(0.5),
}


@pytest.mark.parametrize("spec", EXACT)
def test_exact_values(spec):
    assert parse_problem(spec).exact == pytest.approx(EXACT[spec], rel=5e-5, abs=0)


@pytest.mark.parametrize(("shape", "level"), [(1.5, 21601.56), (5, 5.234375)])
def test_pareto_means_match_conditional_monte_carlo(shape, level):
    others = np.random.default_rng(0).random((200_000, 9)) ** (-1 / shape)
    values = 10 * np.maximum(others.max(1), 10 * level - others.sum(1)) ** -shape
    exact = parse_problem(f"mean:law=pareto,shape={shape},level={level}").exact
    assert exact == pytest.approx(values.mean(), rel=1e-5, abs=4 * stats.sem(values))


def test_a_far_pareto_walk_is_one_big_jump():
    assert parse_problem("walk:law=pareto,shape=2,level=3000").exact == pytest.approx(10 / 3000**2, rel=0.01, abs=0)


@pytest.mark.parametrize(
    "spec",
    [
        "two-sided-sum:level=10",
        "sum:law=exponential,rate=2,centred=true,level=3,lower=-2",
        "sum:law=pareto,centred=true,level=5,lower=-3",
        "mean:sigma=2,level=1",
        "walk:law=exponential,level=6",
        "walk:law=exponential,centred=false,level=15",
        "walk:law=normal-minus-exponential,mean=0.5,level=4",
        "walk:law=pareto,level=5",
        "box:dim=4,correlation=0.7,lower=0.5,upper=3,mean=0.2",
        "box:dim=3,upper=-0.2",
        "queue:customers=1,level=12",
        "example-1:level=1.5",
    ],
)
def test_the_score_fails_as_often_as_the_exact_value_says(spec):
    problem = parse_problem(spec)
    low, high = nnrare.estimate(problem, method="crude", samples=100_000, confidence=0.9999).interval
    assert low < problem.exact < high


def test_the_logarithm_survives_where_the_probability_underflows():
    assert GaussianBox(5, dim=100).log_exact == pytest.approx(100 * stats.norm.logsf(5))


def test_no_exact_value_is_claimed_where_none_is_known():
    covariance = 0.8 ** np.abs(np.subtract.outer(range(5), range(5)))
    for problem in (GaussianBox(1, covariance=covariance), parse_problem("queue"), Sum(stats.laplace(), 3, 9)):
        assert problem.exact is None


def test_a_polyhedron_takes_any_mean_and_covariance():
    matrix, covariance = np.array([[1, 1, 0], [0, 2, -1]]), np.array([[2, 0.5, 0], [0.5, 1, -0.3], [0, -0.3, 0.5]])
    mean, lower = np.array([1, -1, 0.5]), np.array([2, 0])
    problem = GaussianPolyhedron(matrix, lower, mean=mean, covariance=covariance)
    truth = stats.multivariate_normal(-matrix @ mean, matrix @ covariance @ matrix.T).cdf(-lower)
    assert problem.exact == pytest.approx(truth, rel=1e-3)
    low, high = nnrare.estimate(problem, method="crude", samples=100_000, confidence=0.9999).interval
    assert low < truth < high


def test_arrays_come_from_files(tmp_path):
    np.save(tmp_path / "covariance.npy", np.diag([4.0, 9.0]))
    (tmp_path / "lower.csv").write_text("2, 6\n")
    (tmp_path / "matrix.txt").write_text("1 1\n")
    box = parse_problem(f"box:covariance={tmp_path}/covariance.npy,lower={tmp_path}/lower.csv")
    assert box.exact == pytest.approx(stats.norm.sf(1) * stats.norm.sf(2))
    half = parse_problem(f"polyhedron:matrix={tmp_path}/matrix.txt,lower=6,correlation=0.5")
    assert half.exact == pytest.approx(stats.norm.sf(6 / math.sqrt(3)))


@pytest.mark.parametrize("text", ["2.5,0.5\n0.5,1\n", "2,5;0,5\r\n0,5;1\r\n", "2,5\t0,5\n\n0,5\t1\n"])
def test_a_matrix_is_read_as_spreadsheets_save_it(tmp_path, text):
    (tmp_path / "c.csv").write_text(text, "utf-8-sig")
    expected = GaussianBox(1, covariance=np.array([[2.5, 0.5], [0.5, 1]])).exact
    assert parse_problem(f"box:covariance={tmp_path}/c.csv").exact == pytest.approx(expected)


@pytest.mark.parametrize("text", ["", "a,b\n1,2\n", "1 2\n3\n"])
def test_a_bad_file_is_one_line(tmp_path, text):
    (tmp_path / "bad.csv").write_text(text)
    with pytest.raises(InputError, match="only numbers"):
        parse_problem(f"box:covariance={tmp_path}/bad.csv")


def test_the_queue_matches_a_customer_by_customer_simulation():
    queue = TandemQueue(stats.expon(), 5, queues=4, customers=6, arrival_rate=2, onward=0.7)
    z = np.random.default_rng(0).normal(size=(50, queue.dim))
    tails, sojourns = stats.norm.sf(z), np.empty((50, 6))
    for row, tail in enumerate(tails):
        services, routes, free = -np.log(tail[:24]).reshape(4, 6), tail[24:30], [0.0] * 4
        for customer, arrival in enumerate(np.append(0, np.cumsum(-np.log(tail[30:]) / 2))):
            now = arrival
            for station in range(4):
                if routes[customer] < 0.7**station:
                    now = free[station] = max(now, free[station]) + services[station, customer]
            sojourns[row, customer] = now - arrival
    assert queue.margins(torch.tensor(z, dtype=torch.float32)).numpy() + 5 == pytest.approx(sojourns, abs=1e-4)


@pytest.mark.parametrize("name", sorted(set(PROBLEMS) - {"polyhedron"}))
def test_every_problem_pickles_and_keeps_to_its_device(name):
    with torch.device("meta"):
        problem = pickle.loads(pickle.dumps(parse_problem(name)))
        assert nnrare.estimate(problem, method="crude", samples=10).samples == 10
    assert problem.differentiable
    assert PROBLEMS[name].options


@pytest.mark.parametrize(
    ("spec", "cause"),
    [
        ("cube", "no problem 'cube'"),
        ("sum:law=cauchy", "no law 'cauchy'"),
        ("sum:law=exponential,sigma=2", "no option 'sigma'"),
        ("sum:steps=0", "steps must be"),
        ("sum:level=nan", "level must be"),
        ("sum:level=1,lower=2", "must be under"),
        ("walk:level=-1", "above 0"),
        ("queue:law=gaussian", "negative service"),
        ("queue:onward=2", "probability"),
        ("box:dim=0", "dim must be"),
        ("box:dim=5,correlation=-0.5", "from -0.25"),
        ("box:lower=2,upper=1", "under its upper"),
        ("box:lower=-inf", "no bound is finite"),
        ("box:covariance=missing.npy", "no file"),
        ("box:covariance=a.npy,correlation=0.1", "only one"),
        ("polyhedron", "matrix=FILE"),
    ],
)
def test_bad_input_names_its_cause(spec, cause):
    with pytest.raises(InputError, match=cause):
        parse_problem(spec)
