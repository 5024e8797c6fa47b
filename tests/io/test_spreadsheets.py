"""CSV files as spreadsheets save them: the same numbers, or a message that names the cause."""

import csv

import pytest

from gm_bluesky import InputError
from gm_bluesky._util import files
from gm_bluesky.catalog import read_measurements
from gm_bluesky.io.sheet import unguarded, write_csv

PLAIN = "V1,V2,P1,P2\n1.5,-2.25,1234.5,0.001\n3,4,5,6\n"
VOLTS, POWERS = [[1.5, -2.25], [3, 4]], [[1234.5, 0.001], [5, 6]]
GERMAN = PLAIN.replace(",", ";").replace(".", ",")
BODY = PLAIN.partition("\n")[2]
MICRO = "Mirror 1 (V),Mirror 2 (V),PD 1 (µW),PD 2 (µW)\n" + BODY


def read(tmp_path, content, **options):
    path = tmp_path / "data.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_measurements(path, **options)


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        GERMAN,
        "sep=;\r\n" + GERMAN.replace("\n", "\r\n"),
        GERMAN.replace(";", "\t").replace("1234", "1.234"),
        GERMAN.replace("1234", "1\u202f234").replace("-", "−"),
        PLAIN.replace("\n", "\r").lower(),
        "# " + PLAIN.replace(",", "   "),
        PLAIN.replace(",", " , ").replace("0.001", "1E-3"),
        PLAIN.replace("1234.5", '"1,234.5"'),
        'V1,V2,P1,P2\n"1,5","-2,25","1234,5","0,001"\n3,4,5,6',
        "Chip 7, 2026, 3, 1\n,,,\n\n" + PLAIN.replace("\n", ",,\n,,,,\n") + "End of data\n",
        "V1,V2,P1,P2\nV,V,mW,mW\n" + BODY,
        PLAIN.replace("3,4", "V1,V2,P1,P2\n# again\n3,4"),
        "n,P2,V2,pd1_voltage,V1\n1,0.001,-2.25,1234.5,1.5\n2,6,4,5,3\nMean,1,1,1,1\n",
        PLAIN.encode("utf-8-sig") + b"# caf\xe9",
        *(MICRO.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252", "utf-32")),
    ],
)
def test_the_same_numbers(tmp_path, content):
    data = read(tmp_path, content)
    assert (data.volts.tolist(), data.powers.tolist()) == (VOLTS, POWERS)


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (BODY, {"volts": "1-2", "powers": "3,4"}),
        ("Title\n" + BODY, {"volts": "1-2", "powers": "3-4"}),
        ("a,b,ch1,ch2\n" + BODY, {"volts": "A, b", "powers": "CH*"}),
        ("a,b,c,d\n" + BODY, {"volts": "1-2", "powers": "3-4"}),
    ],
)
def test_choosing_columns(tmp_path, content, options):
    data = read(tmp_path, content, **options)
    assert (data.volts.tolist(), data.powers.tolist()) == (VOLTS, POWERS)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("V1,V2,P1,P2\n", "no readings"),
        (BODY, "no header row"),
        ("a,b,c,d\n" + BODY, "Its columns are: a, b, c, d"),
        (PLAIN.replace("3,4", "3,"), "line 3: column V2 is empty"),
        (PLAIN + "7,8,9", "line 4: column P2 is empty"),
        (PLAIN + "7", "line 4: column V2 is empty"),
        (PLAIN.replace("3,4", "#DIV/0!,4"), "line 3: column V1 holds '#DIV/0!'"),
        ("V1,V2,P1,P2\n#N/A,#N/A,#N/A,#N/A\n" + BODY, "line 2: column V1"),
        (PLAIN.replace(",6", ",1e999"), "line 3: column P2"),
        (GERMAN.replace(";6", ";6.5"), "line 3: column P2 .* decimal mark ','"),
        (PLAIN.replace(".", ","), "line 2: 8 cells under 4 headings"),
        ("V1;V2;P1;P2\n1;2;3,125;4\n", "--decimal"),
        ("V1,Volts 1,P1,P2\n" + BODY, "two columns"),
        (b"PK\x03\x04", "workbook"),
        (bytes(range(256)) * 4, "not a text file"),
    ],
)
def test_a_message_names_the_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


def test_a_doubtful_mark_is_settled_by_the_option(tmp_path):
    content = "V1;V2;P1;P2\n1;2;3,125;4\n"
    assert [read(tmp_path, content, decimal=mark).powers[0, 0] for mark in ",."] == [3.125, 3125]


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(files.LARGEST_BYTES + 1)
    with pytest.raises(InputError, match="100 MB"):
        read_measurements(tmp_path / "huge.csv")


@pytest.mark.parametrize(
    "text", ["=1+1", "+1", "-a", "@SUM(A1)", " =1", "\t=1", "a;=1", "'=1", "＝1"]
)
def test_text_never_becomes_a_formula(tmp_path, text):
    write_csv(tmp_path / "out.csv", [text, "n"], [[text, -1.5]])
    content = (tmp_path / "out.csv").read_text(encoding="utf-8-sig")
    for separator in ",;":
        for row in csv.reader(content.splitlines(), delimiter=separator):
            assert not any(cell.lstrip().startswith(tuple("=+@＝")) for cell in row)
    header, row = csv.reader(content.splitlines())
    assert row[0] != text
    assert (unguarded(header[0]), unguarded(row[0]), row[1]) == (text, text, "-1.5")
