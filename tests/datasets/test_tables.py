import gzip
import warnings

import numpy as np
import pytest

from nnrare.datasets import load_data
from nnrare.support.errors import InputError, NnrareWarning

pytestmark = pytest.mark.filterwarnings("ignore::nnrare.support.errors.NnrareWarning")

PLAIN = "length,width,mass,label\n5.5,-3.25,1200.5,0\n4.5,3,15300,2\n6.25,0.125,980,1\n"
INPUTS, LABELS = [[5.5, -3.25, 1200.5], [4.5, 3, 15300], [6.25, 0.125, 980]], [0, 2, 1]
HEADER, *ROWS = PLAIN.splitlines()
BODY = "\n".join(ROWS)
PIXELS = np.random.default_rng(0).integers(0, 256, (3, 784))
PIXELS[:, [0, -1]] = 0


@pytest.fixture
def table(tmp_path):
    def load(contents, **options):
        (tmp_path / "data.csv").write_bytes(contents.encode() if isinstance(contents, str) else contents)
        return load_data(tmp_path / "data.csv", **options)

    return load


def read(data):
    return [data.input(i).tolist() for i in range(len(data))], [data.label(i) for i in range(len(data))]


def lines(rows, separator=","):
    return "\n".join(separator.join(map(str, row)) for row in rows)


def with_column(name, values):
    return "\n".join(f"{value},{line}" for value, line in zip([name, *values], PLAIN.splitlines(), strict=True))


SPELLINGS = {
    "plain": PLAIN,
    "windows": ("\ufeff" + PLAIN.replace("\n", "\r\n")).encode(),
    "old mac": PLAIN.replace("\n", "\r"),
    "unicode text": PLAIN.replace(",", "\t").encode("utf-16"),
    "latin": PLAIN.replace("mass", "größe").encode("cp1252"),
    "gzipped": gzip.compress(PLAIN.encode()),
    "semicolons": PLAIN.replace(",", ";"),
    "decimal commas": PLAIN.replace(",", ";").replace(".", ","),
    "thousands in German": PLAIN.replace(",", ";")
    .replace(".", ",")
    .replace("1200", "1.200")
    .replace("15300", "15.300"),
    "thousands in English": PLAIN.replace("1200.5", '"1,200.5"').replace("15300", '"15,300"'),
    "quoted": lines([[f'"{cell}"' for cell in line.split(",")] for line in PLAIN.splitlines()]),
    "spaces": PLAIN.replace(",", "   "),
    "spaces after commas": PLAIN.replace(",", ", "),
    "stated separator": "sep=|\n" + PLAIN.replace(",", "|"),
    "title": "Measurements, March 2024\n,,,\n\n" + PLAIN,
    "units": f"{HEADER}\ncm,cm,g,-\n{BODY}",
    "numpy header": f"# {HEADER}\n" + lines([[f"{float(cell):.18e}" for cell in row.split(",")] for row in ROWS]),
    "padding": PLAIN.replace("\n", ",,\n") + ",,,,,\n\n",
    "repeated header": "\n".join([HEADER, ROWS[0], HEADER, *ROWS[1:]]),
    "total": with_column("id", "123") + "\nTotal,16.25,-0.125,17480.5,3",
    "pandas index": with_column("", "012"),
    "pandas index read back": with_column("Unnamed: 0", "704"),
    "pandas array header": f"0,1,2,Label\n{BODY}",
    "R row names": HEADER + "\n" + with_column("", ['"a"', '"b"', '"c"']).partition("\n")[2],
    "remarks": f"{HEADER},remarks\n{ROWS[0]}\n{ROWS[1]},checked\n{ROWS[2]}",
    "minus sign": PLAIN.replace("-", "\u2212"),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_every_spelling_gives_the_same_table_in_its_own_units(table, name):
    assert read(table(SPELLINGS[name])) == (INPUTS, LABELS)


NAMES = [f"pixel{i}" for i in range(784)]
FIRST, LAST = np.column_stack([[7, 2, 1], PIXELS]), np.column_stack([PIXELS, [7, 2, 1]])


@pytest.mark.parametrize(
    ("rows", "labels"),
    [
        ([["label", *NAMES], *FIRST], [7, 2, 1]),
        ([[*NAMES, "Ziffer"], *LAST], [7, 2, 1]),
        (FIRST, [7, 2, 1]),
        (LAST, [7, 2, 1]),
        ([range(785), *FIRST], [7, 2, 1]),
        (PIXELS, [None] * 3),
        ([NAMES, *PIXELS], [None] * 3),
        ([["", *range(784)], *np.column_stack([range(3), PIXELS])], [None] * 3),
    ],
)
def test_pixel_rows_are_rescaled_and_their_label_is_found(table, rows, labels):
    with pytest.warns(NnrareWarning) as caught:
        inputs, found = read(table(lines(rows)))
    assert "--no-rescale" in str(caught[-1].message)
    np.testing.assert_allclose(inputs, PIXELS / 255, rtol=1e-6)
    assert found == labels
    assert read(table(lines(rows, ";"), rescale=False))[0] == PIXELS.tolist()


def test_a_counting_column_without_a_header_is_dropped(table):
    with pytest.warns(NnrareWarning, match="counts the rows"):
        assert table(lines([[row, 0.5, 1.5] for row in range(12)])).shape == (2,)


@pytest.mark.parametrize("choice", ["last", "3", "-1", 3])
def test_a_doubtful_label_column_is_asked_for(table, choice):
    with pytest.raises(InputError, match=r"whether column 3 .* is the label; pass --label-column"):
        table(BODY)
    assert read(table(BODY, label_column=choice)) == (INPUTS, LABELS)


def test_the_label_column_by_name_or_none(table):
    renamed = PLAIN.replace("label", "Quality")
    assert read(table(renamed, label_column="quality")) == (INPUTS, LABELS)
    assert table(PLAIN, label_column="none").shape == (4,)
    with pytest.raises(InputError, match="no column 'grade'"):
        table(renamed, label_column="grade")


def test_plain_measurements_load_quietly(table):
    with warnings.catch_warnings(action="error"):
        assert read(table("x,y,z\n1.5,2,300.5\n")) == ([[1.5, 2, 300.5]], [None])
        assert read(table("0.5\n-1.5\n")) == ([[0.5], [-1.5]], [None, None])
        assert read(table("0.5,\n-1.5,\n"))[0] == [[0.5], [-1.5]]


def test_class_names_and_file_names(table):
    with pytest.warns(NnrareWarning, match="0 = cat, 1 = dog"):
        data = table("file,a,class\nx.png,1.5,dog\ny.png,2.5,cat\n")
    assert (read(data), data.class_names, data.name(1)) == (([[1.5], [2.5]], [1, 0]), ["cat", "dog"], "y.png")


def test_a_header_of_numbers_is_announced(table):
    with pytest.warns(NnrareWarning, match="counts the columns"):
        assert read(table("0,1\n0.5,1.5\n"))[0] == [[0.5, 1.5]]
    assert read(table("0,1,2\n", label_column="none"))[0] == [[0, 1, 2]]


def test_a_decimal_comma_far_down_the_file_counts(table):
    assert table("a1;a2\n" + "1;2\n" * 300 + "1,250;0,5\n").input(300).tolist() == [1.25, 0.5]


def test_columns_sorted_by_name_are_noticed(table):
    with pytest.warns(NnrareWarning, match="out of order"):
        table("f1,f10,f2\n0.5,0.5,0.5")


@pytest.mark.parametrize("cell", ["", "NA", "nan", "#DIV/0!", "about 5", "5,5", "1e99"])
@pytest.mark.parametrize("row", [0, 1])
def test_a_bad_row_fails_alone_and_keeps_its_place(table, cell, row):
    rows = [*ROWS]
    rows[row] = f"{cell},{rows[row].partition(',')[2]}"
    data = table("\n".join([HEADER, *rows]))
    with pytest.raises(InputError, match=rf"line {row + 2} of|input {row} has"):
        data.input(row)
    assert (len(data), data.input(2).tolist(), data.label(2)) == (3, INPUTS[2], 1)


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        ("a;b\n1,250;2,500\n", "'1,250' on line 2 .* could be a fraction or a number of thousands"),
        ("a,label,class\n0.5,1,2\n", "whether column 'label' or column 'class'"),
        ("a,label\n0.5,Cat\n0.5,cat\n", "both 'Cat' and 'cat'"),
        ("a,label\n0.5,0.25\n", "has the label 0.25"),
        (HEADER, "no rows of numbers"),
        ("\n\n", "no rows"),
        (b"PK\x03\x04\x00\x00", "not a text file"),
    ],
)
def test_what_cannot_be_read_safely_is_refused(table, contents, message):
    with pytest.raises(InputError, match=message):
        table(contents)
