"""A row, column, array or value that is not read is refused or announced."""

import io

import numpy as np
import pytest

from nnrare.datasets import load_data
from nnrare.datasets.series import read_series
from nnrare.support.errors import InputError, NnrareWarning

REST = "10.05\n-0.5\n7.75\n"


@pytest.fixture
def written(tmp_path):
    def write(text):
        (tmp_path / "x.csv").write_text(text)
        return tmp_path / "x.csv"

    return write


@pytest.mark.parametrize("cell", ["", '""', "NaN", "-nan", "NA", "<NA>", "#N/A", "-"])
@pytest.mark.parametrize(
    ("text", "line"),
    [
        ("{}\n" + REST, 1),
        ("loss\n{}\n" + REST, 2),
        ("10.05\n{}\n-0.5\n7.75\n", 2),
        ("0,{}\n1,10.05\n2,-0.5\n3,7.75\n", 1),
        ("name,loss\na,{}\nb,10.05\nc,-0.5\nd,7.75\n", 2),
        ("wait,loss\n{0},\n1.5,10.05\n1.5,-0.5\n1.5,7.75\n", 2),
    ],
)
def test_a_missing_value_is_refused_wherever_it_stands(written, text, line, cell):
    path = written(text.format(cell))
    with pytest.raises(InputError, match=f"line {line} of .* has no value"):
        read_series(path, "-1")
    with pytest.warns(NnrareWarning, match="1 missing"):
        assert read_series(path, "-1", skip_missing=True).tolist() == [10.05, -0.5, 7.75]


@pytest.mark.parametrize("top", ["#DIV/0!", ">100", "3.25*", "loss\n#VALUE!", "loss\nabout 3.25"])
def test_a_faulty_first_value_is_no_header(written, top):
    with pytest.raises(InputError, match="where a number belongs"):
        read_series(written(f"{top}\n{REST}"))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "text",
    [REST + "\n\n", "\nloss\n" + REST, "# seed 1\n\n" + REST, REST.replace("\n", "\n\n"), "PM2.5\n" + REST],
)
def test_spacing_and_names_are_no_missing_values(written, text):
    assert read_series(written(text)).tolist() == [10.05, -0.5, 7.75]


@pytest.mark.filterwarnings("ignore::nnrare.support.errors.NnrareWarning")
@pytest.mark.parametrize("top", ["NaN,NaN,cat", "0.5", "#DIV/0!,#DIV/0!,cat", "a,b,label\n,,cat"])
def test_a_faulty_first_row_of_a_table_keeps_its_place(written, top):
    data = load_data(written(f"{top}\n1.5,2.5,cat\n3.5,4.5,dog\n5.5,6.5,dog\n"), label_column="last")
    assert (len(data), data.input(1).tolist()) == (4, [1.5, 2.5])
    with pytest.raises(InputError):
        data.input(0)


@pytest.mark.parametrize(
    ("text", "notice"),
    [
        ("0.5,oops\n1.5,2.5\n3.5,4.5\n", "holds numbers, but is read as the names"),
        ("a,b\nlost,lost\n1.5,2.5\n3.5,4.5\n", "start on line 3"),
        ("a,b\n1.5,2.5\n,\n3.5,4.5\n", "not counted as inputs: 3"),
        ("a,b\n1.5,2.5\n#0.5,0.5\n3.5,4.5\n", "as comments: 3"),
        ("a,index,b\n1.5,0.3,2.5\n3.5,0.7,4.5\n", "column 'index'"),
    ],
)
def test_rows_and_columns_that_are_left_out_are_announced(written, text, notice):
    with pytest.warns(NnrareWarning, match=notice):
        data = load_data(written(text))
    assert [data.input(index).tolist() for index in range(len(data))] == [[1.5, 2.5], [3.5, 4.5]]


@pytest.mark.filterwarnings("ignore::nnrare.support.errors.NnrareWarning")
@pytest.mark.parametrize("text", ["dog\ncat\ndog\n", "y\nn\ny\n", "label\ndog\ncat\ndog\n"])
def test_the_first_class_name_is_a_label_each_time_it_comes(tmp_path, written, text):
    np.save(tmp_path / "x.npy", np.ones((3, 2)))
    data = load_data(tmp_path / "x.npy", labels=written(text))
    assert [data.label(index) for index in range(3)] == [1, 0, 1]


def test_unused_arrays_are_named(tmp_path):
    np.savez(tmp_path / "x.npz", x=np.ones((3, 2)), y=[0, 1, 0], x_more=np.ones((5, 2)))
    with pytest.warns(NnrareWarning, match="using x in x.npz as the inputs and y as the labels, and not x_more"):
        load_data(tmp_path / "x.npz")


def test_values_past_the_declared_count_are_announced(tmp_path):
    np.save(stored := io.BytesIO(), np.ones((3, 2)))
    (tmp_path / "x.npy").write_bytes(stored.getvalue() + np.ones(2).tobytes())
    with pytest.warns(NnrareWarning, match="past the values that its header declares"):
        load_data(tmp_path / "x.npy")
