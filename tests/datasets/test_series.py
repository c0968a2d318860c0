import numpy as np
import pytest

from nnrare.datasets.series import read_series
from nnrare.support.errors import InputError, NnrareWarning

VALUES = [3.25, 10.05, -0.5, 7.75]


def read(tmp_path, text, *arguments, **options):
    (path := tmp_path / "out.csv").write_text(text)
    return read_series(path, *arguments, **options).tolist()


@pytest.mark.parametrize(
    "text",
    [
        "3.25\n10.05\n-0.5\n7.75\n",
        "loss\r\n3.25,\r\n10.05,\r\n-0.5,\r\n7.75,\r\n",
        "loss\n3,25\n10,05\n-0,5\n7,75\n",
        "3,25\n10,05\n-0,5\n7,75\n",
        ",loss\n0,3.25\n1,10.05\n2,-0.5\n3,7.75\n",
        "run;name;loss\n1;a;3,25\n2;b;10,05\n3;c;-0,5\n4;d;7,75\n",
    ],
)
def test_one_series_is_found_however_it_was_saved(tmp_path, text):
    assert read(tmp_path, text) == VALUES


def test_several_series_need_a_choice(tmp_path):
    text = "wait,Loss\n5.5,3.25\n1.5,10.05\n2.5,-0.5\n9.5,7.75\n"
    assert read(tmp_path, text, "loss") == read(tmp_path, text, "1") == VALUES
    for column in (None, "cost"):
        with pytest.raises(InputError, match="wait, Loss"):
            read(tmp_path, text, column)


def test_what_is_left_out_is_announced(tmp_path):
    with pytest.warns(NnrareWarning, match="line 6 is a summary"):
        assert read(tmp_path, "run,loss\n1,3.25\n2,10.05\n3,-0.5\n4,7.75\nMax,10.05\n", "loss") == VALUES
    with pytest.warns(NnrareWarning, match="start on line 3"):
        assert read(tmp_path, "loss\nfailed\n3.25\n10.05\n-0.5\n7.75\n") == VALUES
    with pytest.warns(NnrareWarning, match="1 missing"):
        assert read(tmp_path, "3.25\n10.05\nNaN\n-0.5\n7.75\n", skip_missing=True) == VALUES


@pytest.mark.parametrize(("cell", "cause"), [("nan", "--skip-missing"), ("inf", "infinite"), ("oops", "'oops'")])
def test_a_bad_value_is_named_with_its_line(tmp_path, cell, cause):
    with pytest.raises(InputError, match=f"line 3 .*{cause}"):
        read(tmp_path, f"3.25\n10.05\n{cell}\n-0.5\n7.75\n")


@pytest.mark.parametrize("cell", ["", "#DIV/0!", "about 3"])
def test_a_faulty_first_row_is_not_taken_for_a_title(tmp_path, cell):
    with pytest.raises(InputError, match="line 2 "):
        read(tmp_path, f"run,loss\n1,{cell}\n2,10.05\n3,-0.5\n4,7.75\n", "loss")


def test_numpy_files(tmp_path):
    np.save(tmp_path / "table.npy", np.column_stack([np.ones(4), VALUES]))
    np.savez(tmp_path / "both.npz", wait=np.ones(4), loss=VALUES)
    assert read_series(tmp_path / "table.npy", "1").tolist() == VALUES
    assert read_series(tmp_path / "both.npz", "loss").tolist() == VALUES
    (tmp_path / "broken.npz").write_text("1,2")
    for name in ("table.npy", "both.npz", "broken.npz", "absent.npy"):
        with pytest.raises(InputError):
            read_series(tmp_path / name)
