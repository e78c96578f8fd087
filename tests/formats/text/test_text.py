"""Delimited text as people save it."""

from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas
import pytest
from support import ALLOWANCE, gaussian, measured

import bri_cli
from bri_cli import InputError
from bri_cli.formats.detect import open_matrix
from bri_cli.formats.entry import Hints
from bri_cli.formats.limits import MAX_LINE
from bri_cli.formats.text import dialect
from bri_cli.formats.text.lines import is_content

A = [[1.5, -2.25, 0.5], [4.0, 5.5, 6.75], [7.5, 8.0, 100.25]]
ROWS = ["1.5,-2.25,0.5", "4,5.5,6.75", "7.5,8,100.25"]
PLAIN = "\n".join(ROWS) + "\n"


def labelled(header, *labels):
    return header + "".join(f"\n{label},{row}" for label, row in zip(labels, ROWS))


def read(text, encoding_of_file="utf-8", **hints):
    Path("in.txt").write_bytes(text.encode(encoding_of_file))
    matrix = open_matrix("in.txt", Hints(**hints))
    matrix.read(0, 0, values := np.empty(matrix.shape))
    return values.tolist(), *(side and ["/".join(label) for label in side] for side in matrix.labels())


@pytest.mark.parametrize(
    "text",
    [
        PLAIN,
        PLAIN.rstrip(),
        PLAIN.replace("\n", "\r\n"),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace(",", "\t"),
        PLAIN.replace(",", ";"),
        PLAIN.replace(",", " , "),
        PLAIN.replace(",", ", "),
        "  " + PLAIN.replace(",", "   ").replace("\n", "  \n "),
        PLAIN.replace(",", ";").replace(".", ","),
        PLAIN.replace(",", "\t").replace(".", ","),
        PLAIN.replace(",", " ").replace(".", ","),
        PLAIN.replace("\n", ",\n"),
        PLAIN.replace("100.25", "1.0025D+02").replace("-", "\u2212"),
        "".join('"' + row.replace(",", '","') + '"\n' for row in ROWS),
        "".join('"' + row.replace(",", '"|"').replace(".", ",").replace("|", ",") + '"\n' for row in ROWS),
        "# note\n\n" + PLAIN.replace("\n", "\n\n% more\n") + ",,\n\x1a",
        "Covariances of 2024\n" + PLAIN,
        "Covariances,,\n,,\n" + PLAIN,
        "sep=;\n" + PLAIN.replace(",", ";"),
        "3 3\n" + PLAIN.replace(",", " "),
        "".join(f",{row}\n" for row in ROWS),
    ],
)
def test_forms_of_the_same_numbers(text):
    assert read(text) == (A, None, None)


@pytest.mark.parametrize(
    ("text", "rows", "columns"),
    [
        ("a,b,c\n" + PLAIN, None, "a b c"),
        ("0,1,2\n" + PLAIN, None, "0 1 2"),
        (labelled("name,a,b,c\n,-,-,-", *"xyz"), "x y z", "a b c"),
        (labelled("name,a,b,c", "", "", ""), None, "a b c"),
        (labelled("", "x", "y", "z"), "x y z", None),
        (labelled("", 11, 25, 37), "11 25 37", None),
        (labelled(",a,b,c", "x", "y", "z"), "x y z", "a b c"),
        (labelled("Title\n\nname,a,b,c", "x", "NA", "z"), "x NA z", "a b c"),
        (labelled(",0,1,2", 5837, 6008, 6009), "5837 6008 6009", "0 1 2"),
        (labelled("id,7,8,9", 7, 8, 9), "7 8 9", "7 8 9"),
        (labelled("year,2001,2002,2003", "x", "y", "z"), "x y z", "2001 2002 2003"),
        (labelled(",0.5,1.5,2.5", "x", "y", "z"), "x y z", "0.5 1.5 2.5"),
        (labelled(",1,2,X", 1, 2, "X"), "1 2 X", "1 2 X"),
        (labelled('"a","b","c"', '"1"', '"2"', '"3"'), "1 2 3", "a b c"),
        (labelled('"V1","V2","V3"', '"x"', '"y"', '"z"').replace(",", " "), "x y z", "V1 V2 V3"),
        (labelled('"1","2","3"', '"1"', '"2"', '"3"').replace(",", "\t"), "1 2 3", "1 2 3"),
        (labelled(',"a,1","b""2","c\n3"', '"x;1"', "y", "z"), "x;1 y z", 'a,1 b"2 c\n3'),
        (labelled(",,E,E,F\n,,a,b,a", "E,a", "E,b", "F,a"), "E/a E/b F/a", "E/a E/b F/a"),
        (labelled("r,,1,1,2\ns,,1,2,1\nr,s,,,", "1,1", "1,2", "2,1"), "1/1 1/2 2/1", "1/1 1/2 2/1"),
        (labelled(",,1,1,2\n,,1,2,1", "1,1", "1,2", "2,1"), "1/1 1/2 2/1", "1/1 1/2 2/1"),
    ],
)
def test_labels(text, rows, columns):
    assert read(text) == (A, rows and rows.split(" "), columns and columns.split(" "))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(encoding, caplog):
    assert read(labelled(",é,b,c", "€", "y", "z"), encoding) == (A, ["€", "y", "z"], ["é", "b", "c"])
    assert ("--encoding" in caplog.text) == (encoding == "cp1252")


def test_flags_settle_what_a_file_cannot():
    assert read(labelled(",ж,b,c", *"xyz"), "cp1251", encoding="cp1251")[2] == ["ж", "b", "c"]
    assert read(labelled("0,1,2,3", 1, 2, 3), header_rows=1, label_columns=1)[0] == A
    assert read("1,500\t2\n3\t4,250", decimal=",")[0] == [[1.5, 2], [3, 4.25]]
    assert read(PLAIN.replace(",", ":"), delimiter=":")[0] == A


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PLAIN.replace("5.5", "abc"), "line 2, column 2 .*'abc'"),
        (PLAIN.replace("5.5", "NaN"), "line 2, column 2"),
        (PLAIN.replace("5.5", ""), "line 2, column 2 .*empty"),
        (PLAIN.replace("1.5", ""), "line 1, column 1 .*empty"),
        (PLAIN.replace("1.5", "oops"), "line 1, column 1"),
        (PLAIN.replace("0.5", "oops"), "line 1, column 3"),
        (PLAIN.replace("7.5", "#N/A"), "line 3, column 1"),
        (PLAIN.replace("100.25", "1e999"), "line 3, column 3"),
        ("# note\n" + labelled(",a,b,c", *"xyz").replace("5.5", "5.5.5"), "line 4, column 3"),
        (PLAIN.replace(",5.5", ""), "line 2,.* 2 cell"),
        (PLAIN.replace(",0.5", ""), "line 1,.* 2 cell"),
        (PLAIN.replace("6.75", "6.75,1"), "line 2,.* 4 cell"),
        ("1,5;2,5\n3.5;4,5\n", "line 2, column 1 .*--decimal"),
        ("1,500\t2\n3\t4,250", "thousands.*--decimal"),
        ("1,2\n3,4\n5,6\n", "3 rows and 2 columns"),
        ("a,b,c\n1,2,3\n4,5,7\n", "2 rows and 3 columns"),
        ("\n".join(ROWS[:2]), "2 rows and 3 columns"),
        ("just some words\nand more\n", "no numbers"),
        ("# only a comment\n", "empty"),
    ],
)
def test_faults_are_located(text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize("text", [labelled("0,1,2,3", 1, 2, 3), labelled(",0.5,1.5,2.5", 0.5, 1.5, 2.5)])
def test_numbers_that_may_be_a_header(text, caplog):
    read(text)
    assert "--header-rows" in caplog.text


def test_whole_numbers_are_not_taken_for_labels():
    distances = np.abs(np.arange(5) - np.arange(5)[:, None])
    assert read("\n".join(",".join(map(str, row)) for row in distances)) == (distances.tolist(), None, None)
    assert read("4")[0] == [[4]]
    assert read(",a\na,4") == ([[4]], ["a"], ["a"])


@pytest.mark.parametrize(
    ("text", "rows", "expected"),
    [
        ("1.5\n2\n3\n", 3, [[1.5], [2], [3]]),
        ("y\n1,5\n2\n3,25\n", 3, [[1.5], [2], [3.25]]),
        (",0\n0,1.5\n1,2.5\n", 2, [[1.5], [2.5]]),
        ("0\n1.5\n2.5\n", 2, [[1.5], [2.5]]),
        ('"x"\n"1" 1.5\n"2" 2.5\n', 2, [[1.5], [2.5]]),
        ("id,y\n7,1.5\n9,2.5\n", 2, [[1.5], [2.5]]),
        ("1,0\n0,1\n1,1\n", 3, [[1, 0], [0, 1], [1, 1]]),
        ("x,y\n1,2.5\n2,3.5\n", None, [[1, 2.5], [2, 3.5]]),
        ("0,1\n0.5,2.5\n2.5,3.5\n", None, [[0.5, 2.5], [2.5, 3.5]]),
        ("Points\n1,2.5\n2,3.5\n", None, [[1, 2.5], [2, 3.5]]),
    ],
)
def test_tables(text, rows, expected):
    assert read(text, square=False, rows=rows)[0] == expected


@pytest.mark.parametrize("text", ["x,y\nabout 1,2\n3,4\n5,6\n", "# note\nabout 1,2.5\n3,4\n5,6\n"])
def test_a_first_row_with_a_bad_cell_is_not_a_header(text):
    with pytest.raises(InputError, match="line 2, column 1"):
        read(text, square=False)


@pytest.mark.parametrize("seed", range(40))
def test_whatever_pandas_writes(seed):
    rng = np.random.default_rng(seed)
    m = int(rng.choice([2, 3, 9, 130]))
    names = [range(m), [f"s {i}, x" for i in range(m)], rng.permutation(m) + 100][seed % 3]
    frame = pandas.DataFrame(gaussian(m, seed), names, names)
    sep, decimal = [(",", "."), (";", ","), ("\t", "."), (" ", "."), (",", ",")][seed % 5]
    text = frame.to_csv(sep=sep, decimal=decimal, index=seed % 4 > 0, header=seed % 7 > 0)
    assert read(text)[0] == frame.to_numpy().tolist()


def test_an_endless_line_is_refused_in_little_memory():
    Path("in.csv").write_text("1," * MAX_LINE)
    peak, message = measured("invert", "in.csv", "out.h5", status=2)
    assert "limit" in message
    assert peak < ALLOWANCE


@pytest.mark.parametrize("width", [1, 3, 300])
@pytest.mark.parametrize("delimiter", [",", "\t", None])
def test_the_fast_parser_rounds_correctly_and_takes_only_numbers(width, delimiter):
    from bri_cli.formats.text.numbers import parse_rows

    rng = np.random.default_rng(0)
    doubles = rng.integers(1, 0x7FE << 52, 3000).view(float)
    words = ["2.2250738585072011e-308", "9007199254740993", "1e23", "4.9e-324", "123456789012345678901234567890"]
    words += [f"{x:.{digits}e}" for x, digits in zip(doubles, rng.integers(0, 30, 2000))]
    words += [str((Decimal(x) + Decimal(np.nextafter(x, np.inf))) / 2) for x in doubles[2005:]]  # nearly halfway
    lines = [(delimiter or " ").join(words[at : at + width]) for at in range(0, 3000, width)]
    assert parse_rows(lines, delimiter, width).ravel().tolist() == list(map(float, words))
    for odd in ("true", "null", "[1]", '"1"', "1,5", "", "1 2", "1.2.3", "1]"):
        line = (delimiter or " ").join([odd, *["1"] * (width - 1)])
        assert parse_rows([lines[0], line, lines[1]], delimiter, width) is None


@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric"])
def test_matrix_market_listed_by_rows(symmetry):
    import scipy.io
    import scipy.sparse

    g = np.random.default_rng(0).standard_normal((520, 520))
    a = {"general": g, "symmetric": g + g.T, "skew-symmetric": g - g.T}[symmetry]
    scipy.io.mmwrite("in.mtx", scipy.sparse.coo_array(a), symmetry=symmetry)
    assert np.allclose(bri_cli.solve("in.mtx", a[:, 3]).result, np.eye(520)[3])


@pytest.mark.parametrize(("title", "end"), [("", ""), ("sep=;\n", ""), ("Flows;;\n", ";")])
def test_a_list_of_entries_from_a_spreadsheet(title, end):
    lines = "from;to;weight", "a;a;2,5", "b;a;1", "b;b;4", "c;c;0,5"
    Path("in.csv").write_text(title + "".join(f"{line}{end}\r\n" for line in lines))
    assert np.allclose(bri_cli.invert("in.csv").result @ [[2.5, 1, 0], [1, 4, 0], [0, 0, 0.5]], np.eye(3))


def test_whole_numbers_beyond_a_double(caplog):
    Path("t.csv").write_text("time\n1700000000000000001\n1700000000000000701\n1700000000000001501\n")
    bri_cli.diag("t.csv", kernel="rbf", sigma=1000)
    assert "more digits than a double" in caplog.text


@pytest.mark.parametrize("delimiter", [",", " ", "\t", "|"])
def test_cutting_many_lines_at_once_equals_cutting_each(delimiter):
    rng, taken = np.random.default_rng(0), 0
    words = ["a", "1.5", '"b"', "é", "c d", '"c d"', f'"e{delimiter}f"', "", " g", '"h', "#i", "j\xa0"]
    for _ in range(400):
        picked = rng.choice(words, (2, rng.choice([3, 3, 3, 2, 4])), p=[0.22] * 4 + [0.015] * 8)
        lines = [delimiter.join(row) for row in picked]
        if found := dialect.split_plain("\n".join([*lines, ""]), delimiter, 3):
            assert [found[:3], found[3:]] == [dialect.split(line, delimiter) for line in lines if is_content(line)]
            taken += 1
    assert taken > 50
