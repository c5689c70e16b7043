import numpy as np
import pytest

from imsolve.files.matrices import read_regression
from imsolve.files.tables import read_column, read_table
from imsolve.scans.angles import listed_angles
from imsolve.scans.formats.nikon import _listed_angles
from imsolve.scans.metadata import ScanMetadata
from imsolve.scans.shift_table import read_shifts

TABLE = [[1.5, -2, 1234.25], [0.125, 4e-3, 6]]


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "table.csv").write_bytes(text.encode(encoding))
        return tmp_path / "table.csv"

    return save


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "1.5,-2,1234.25\n0.125,4e-3,6",
        "1,5;-2;1234,25\r\n0,125;4E-3;6\r\n",
        "sep=;\nScan 12 of 2024, café\n\na;b;c\n1,5;-2;1.234,25;\n;;\n0,125;0,004;6;\n",
        '"1,5","-2","1234,25"\r"0,125","0,004","6"',
        '1.5, -2, "1,234.25"\n0.125, .004, 6',
        "# comment\n 1.5  -2  1234.25\n0.125\t0.004\t6".replace("\t", " "),
        "1,5 -2 1234,25\n0,125 0,004 6",
        "bin 0\tbin 1\tbin 2\n1.5\t-2\t1234.25\n0.125\t0.004\t6",
        ",0,1,2\n0,1.5,-2,1234.25\n1,0.125,0.004,6",
    ],
)
def test_tables_as_people_save_them(saved, text, encoding):
    assert read_table(saved(text, encoding)).tolist() == TABLE


@pytest.mark.parametrize(
    "text", ["0,0.5,1", "0\n0.5\n1\n", "angle (deg)\n0\n0,5\n1", "0;0,5;1", "0° 0.5° 1°"]
)
def test_vectors_as_a_row_or_a_column(saved, text):
    assert read_table(saved(text), vector=True).tolist() == [0, 0.5, 1]


def test_empty_cells_are_nan(saved):
    assert np.isnan(read_table(saved("1,,3\n4,5,NA"))).tolist() == [
        [False, True, False],
        [False, False, True],
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("only words", "no numbers"),
        ("1,2,3\n4,5\n6,7,8", "line 2 has 2 cells, but line 1 has 3"),
        ("1,2\n3,x\n5,6", "line 2 has 'x'"),
        ("1,234;5\n2,500;6", "decimals or thousands"),
    ],
)
def test_doubtful_tables_are_refused(saved, text, message):
    with pytest.raises(ValueError, match=f"table.csv: .*{message}"):
        read_table(saved(text))


def test_public_regression_files(data):
    folder = data / "regression"
    for name, target, shape, values in (
        ("abalone.data", -1, (4177, 8), 28),
        ("magic04.data", -1, (19020, 10), 2),
        ("golub-train.csv", 0, (38, 7129), 2),
        ("madelon_train.data", folder / "madelon_train.labels", (2000, 500), 2),
    ):
        features, targets = read_regression(folder / name, target)
        assert (features.shape, len(set(targets))) == (shape, values)


@pytest.mark.parametrize(
    "text",
    [
        "sex,size,age\nM,１．５,3\nF,2.5,4\nF,0.5,5\n",
        "sex,size,age\n,mm,years\nM,1.5,3\nF,2.5,4\nF,0.5,5\n",
        "sex,size,age\n-,-,-\nM,1.5,3\nF,2.5,4\nF,0.5,5\n",
        "sex,size,age\nM,1.5,3\nF,2.5,4\nF,0.5,5\nTotal,4.5,12\n",
    ],
    ids=["wide digits", "units", "no units", "totals"],
)
def test_no_row_or_column_is_lost_or_gained(saved, text):
    assert read_table(saved(text), categories=True).tolist() == [[1, 1.5, 3], [0, 2.5, 4], [0, 0.5, 5]]


@pytest.mark.parametrize("first", ["#DIV/0!,2,3", "1,#REF!,3", "1,about 2,3"])
def test_a_damaged_first_row_is_not_taken_for_a_header(saved, first):
    text = f"a,b,c\n{first}\n4,5,6\n7,8,9\n"
    with pytest.raises(ValueError, match=r"line 2 has .* where a number is needed"):
        read_table(saved(text))


@pytest.mark.parametrize(
    ("text", "expected"),
    [("angle\nn/a\n2\n4\n", [[np.nan], [2], [4]]), ("a,b\n1,\n2,\n", [[1, np.nan], [2, np.nan]])],
)
def test_missing_values_at_the_edges_stay_missing(saved, text, expected):
    assert np.array_equal(read_table(saved(text), categories=True), expected, equal_nan=True)


def test_a_comma_between_quoted_cells_is_no_decimal_mark(saved):
    file = saved('"view","angle"\n"0","0.0"\n"1","1.5"\n')
    assert read_column(file, "angle", "angle")[0].tolist() == [0, 1.5]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("view,angle\n0,about 0\n1,1.5\n2,3.5\n", "line 2 has 'about 0'"),
        ("view\n0\n1\n2\n", "counts the views"),
    ],
)
def test_a_damaged_list_of_angles_is_refused(saved, text, cause):
    with pytest.raises(ValueError, match=cause):
        listed_angles(ScanMetadata(angles=str(saved(text))), 1e9)


@pytest.mark.parametrize("header", ["view,angle", "# view,angle", "view, angle"])
def test_whole_degrees_beside_their_views(saved, header):
    file = saved(header + "".join(f"\n{view},{2 * view}" for view in range(9)))
    assert read_column(file, "angle", "angle")[0].tolist() == list(range(0, 18, 2))


@pytest.mark.parametrize(
    ("text", "cause"),
    [("0,0\n1,2\n2,4\n3,6", "two whole numbers, or one"), ("0,1,2\n3,4,5", "counts 0, 1, 2")],
)
def test_an_ambiguous_table_is_named(saved, text, cause):
    with pytest.raises(ValueError, match=cause):
        read_table(saved(text), vector=True)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("view,dy\n0,0.5\n1,1.5\n2,2.5", [[0, 0.5], [0, 1.5], [0, 2.5]]),
        ("dy;dx\n1;0\n2;1\n4;2", [[0, 1], [1, 2], [2, 4]]),
        ("file,shift\na.tif,0.5\nb.tif,-1\nc.tif,2", [[0.5, 0], [-1, 0], [2, 0]]),
        ("view,dx,dy\n0,1,2\n1,0,0\n2,3,1", [[1, 2], [0, 0], [3, 1]]),
    ],
)
def test_shifts_go_by_their_columns_names(saved, text, expected):
    assert read_shifts(saved(text)).tolist() == expected


def test_nikons_angles_go_by_their_columns_name(saved):
    text = "Projection\tTime(s)\tAngle(deg)\tCurrent\n1\t5\t0.0\t9\n2\t7\t1.5\t9\n"
    assert _listed_angles(saved(text)).tolist() == [0, 1.5]
    with pytest.raises(ValueError, match="view 1 and its angle"):
        _listed_angles(saved("Projection\tAngle(deg)\tTime(s)\n1\t\t5\n"))
