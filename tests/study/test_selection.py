import pytest
from hypothesis import given
from hypothesis import strategies as st

from nnrare import InputError
from nnrare.study.selection import select, selection_text


@pytest.mark.parametrize(
    ("selection", "expected"),
    [
        ("0", [0]),
        ("2:5", [2, 3, 4]),
        ("8, 3,5", [8, 3, 5]),
        ("3,0:2,3", [3, 0, 1]),
        ("8:", [8, 9]),
        (":2", [0, 1]),
        ("all", list(range(10))),
        (4, [4]),
        (range(1, 3), [1, 2]),
    ],
)
def test_selections(selection, expected):
    assert select(selection, 10) == expected


@pytest.mark.parametrize(
    "selection", ["10", "-1", "5:11", "0:99999999999999999999", "5:5", "5:2", "", "1.5", "1:2:3", [], 1.5]
)
def test_bad_selections_are_refused(selection):
    with pytest.raises(InputError, match="index"):
        select(selection, 10)


@given(st.sets(st.integers(0, 30), min_size=1))
def test_text_reads_back(indices):
    assert select(selection_text(indices), 31) == sorted(indices)
