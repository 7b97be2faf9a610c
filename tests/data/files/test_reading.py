"""Files as people save them give the clean file's table, or a message that names the line and the option."""

import gzip

import numpy as np
import openpyxl
import pandas as pd
import pytest

from ssmppl import DataError, read_table

CLEAN = "date,unit_sales,price\n2024-01-11,1234.5,1.25\n2024-01-12,,1.5\n2024-01-13,-3.25,2\n"
SEMICOLONS = "date;unit_sales;price\n11.01.2024;1.234,5;1,25\n12.01.2024;;1,5\n13.01.2024;-3,25;2\n"
DATES = pd.to_datetime(["2024-01-11", "2024-01-12", "2024-01-13"])
VALUES = [[1234.5, 1.25], [np.nan, 1.5], [-3.25, 2.0]]
NAMES = {"columns": ["unit_sales", "price"], "time": "date"}


@pytest.fixture
def read(tmp_path):
    def read(content, *args, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, *args, **options)

    return read


def assert_clean(frame):
    assert list(frame.columns) == ["date", "unit_sales", "price"]
    assert list(frame["date"]) == list(DATES)
    np.testing.assert_array_equal(frame[["unit_sales", "price"]], VALUES)


def with_dates(spelling):
    text = CLEAN
    for date in DATES:
        text = text.replace(f"{date:%Y-%m-%d}", f'"{date.strftime(spelling)}"')
    return text


FORMS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "gzip": gzip.compress(CLEAN.encode()),
    **{f"line end {end!r}": CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", ",\n", "\n\n", "\n,,\n")},
    **{f"separator {mark!r}": CLEAN.replace(",", mark) for mark in ("\t", ";", "|", ", ")},
    "decimal commas": SEMICOLONS,
    "declared separator": "sep=;\n" + SEMICOLONS,
    "legacy title": ("Umsätze, Köln\n\n" + SEMICOLONS).encode("cp1252"),
    "export details": "Sales report\nExported,2024-02-01\nRows,3\n\n" + CLEAN,
    "title with commas": "Sales, daily, all shops, EUR\n" + CLEAN,
    "code fence": f"```csv\n{CLEAN}```\n",
    **{f"missing {word}": CLEAN.replace(",,", f",{word},") for word in ("NA", "n/a", "#N/A", "NaN", "NULL", " ", ".")},
    **{
        f"number {text}": CLEAN.replace("1234.5", text)
        for text in ('"1,234.5"', "1 234.5", "1'234.5", "1.2345E3", "１２３４.５", "+1234.50")
    },
    **{f"negative {text}": CLEAN.replace("-3.25", text) for text in ("(3.25)", "3.25-", "−3.25")},
    **{
        f"date {spelling}": with_dates(spelling)
        for spelling in (
            "%d/%m/%Y",
            "%m/%d/%Y",
            "%Y/%m/%d",
            "%d %b %Y",
            "%B %d, %Y",
            "%m/%d/%y",
            "%Y%m%d",
            "%d.%m.%Y %H:%M",
        )
    },
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("names", [NAMES, {}], ids=["named", "all"])
def test_other_forms_give_the_clean_table(read, form, names):
    assert_clean(read(FORMS[form], **names))


@pytest.mark.parametrize(
    ("content", "message", "option"),
    [
        (CLEAN.replace(",,", ",-,"), "'-' at line 3.*zero or missing.*--missing=-", {"missing": ["-"]}),
        (CLEAN.replace(",,", ",#DIV/0!,"), "line 3, a spreadsheet's error", {"missing": "#DIV/0!"}),
        (CLEAN + "Total,1231.25,4.75\n", "Line 5 is labelled 'Total'.*--skip 5", {"skip": [5]}),
        (CLEAN + ",1231.25,4.75\n", "Line 5 has no date", {"skip": 5}),
        (CLEAN + "Source: the till,,\n", "Line 5 holds only", {"skip": [5]}),
        (CLEAN.replace("price\n", "price\nday,units,EUR\n"), "'day' at line 2.*skip", {"skip": [2]}),
        (
            CLEAN.replace("2024-01-1", "4530")
            .replace("45303", "45304")
            .replace("45302", "45303")
            .replace("45301", "45302"),
            "line 2.*--date-format serial",
            {"date_format": "serial"},
        ),
        (with_dates("%d/%m/%y"), "line 2.*which part is the day", {"date_format": "%d/%m/%y"}),
        (with_dates("%j of %Y"), "line 2, which is not a date.*--date-format", {"date_format": "%j of %Y"}),
        (CLEAN.replace(",", " ").replace("  ", " NA "), "no column 'date'.*separator", {"separator": " "}),
    ],
)
def test_what_is_ambiguous_names_the_option_that_settles_it(read, content, message, option):
    with pytest.raises(DataError, match=message):
        read(content, **NAMES)
    assert_clean(read(content, **NAMES, **option))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("t,y\n", "no rows"),
        ("1,2\n3,4\n", "no line of column names"),
        ("t,y\n1,2,5\n2,3,5\n", "Line 2 has 3 cell"),
        ("t,y,\n1,2,5\n2,3,\n", "Line 2 has 3 cell"),
        ("t,y\n1,2\n2\n", "Line 3 has 1 cell"),
        ('t,y,note\n1,2,"open\n2,3,x\n', "Line 2 .*never closed"),
        ('t,y,note\n1,2,"\n2,3,x\n3,4,"\n', "Line 2 .*takes in the rows below"),
        ("t,y\n1,2\n2,12 kg\n", "'12 kg' at line 3"),
        ("t,y\n1,2\n2,1_0\n", "'1_0' at line 3"),
        ("t;y\n1;2.5\n2;3,5\n", "line 3, but its decimal mark"),
        ("t,y,y\n1,2,3\n", "could be 'y'"),
        ("y[0],y[2]\n1,2\n", r"counting from y\[0\]"),
        ("t,y\n1,2\n2,3\n3,4\n,9\n", "Line 5 holds the sum"),
        (b"t,y\n1,2\x00\n", "Line 2 holds a NUL"),
        (b"\xd0\xcf\x11\xe0\x00", "old .xls"),
        (b"PK\x03\x04 broken", "not a readable xlsx"),
        (b"PAR1\x00 broken", "not a readable Parquet"),
    ],
)
@pytest.mark.parametrize("columns", [["y"], None])
def test_broken_files_are_refused(read, content, message, columns):
    with pytest.raises(DataError, match=f"table.csv: .*{message}"):
        read(content, columns)


def test_headers_match_whatever_their_case_and_spacing(read):
    assert_clean(read(CLEAN.replace("date,unit_sales,price", "DATE, Unit  Sales ,Price\u00a0"), **NAMES))
    assert read("S,s\n1,2\n", ["s", "S"]).to_numpy().tolist() == [[2, 1]]
    assert read("Sales\nsales\n1\n2\n", ["sales"])["sales"].tolist() == [1, 2]


def test_a_mark_that_may_group_thousands(read):
    for content in ("t;y\n1;1.234\n2;980\n", 't,y\n1,"1,234"\n2,980\n', 'codes,y\n"1,2",1.234\n"3,4",980\n'):
        with pytest.raises(DataError, match="line 2.*--decimal"):
            read(content, ["y"])
        assert {read(content, ["y"], decimal=mark)["y"][0] for mark in ".,"} == {1.234, 1234}
    assert read("t,y\n1,1.234\n")["y"][0] == 1.234
    assert read("u;y\n0,5;1.234\n")["y"][0] == 1234
    assert read("y\n1,5\n2,25\n3\n")["y"].tolist() == [1.5, 2.25, 3]


@pytest.mark.parametrize("content", ["y\n1\n\n5\n2\n\n\n", "y,z\n1,7\n,\n5,3\n2,4\n,\n"])
def test_an_empty_line_may_be_a_missing_value(read, content):
    with pytest.raises(DataError, match="Line 3 is empty.*--empty-rows missing"):
        read(content)
    np.testing.assert_array_equal(read(content, empty_rows="missing")["y"], [1, np.nan, 5, 2])
    np.testing.assert_array_equal(read(content, empty_rows="skip")["y"], [1, 5, 2])


def test_row_names_are_not_the_whole_part_of_a_number(read):
    with pytest.raises(DataError, match="Line 2 has 2 cell"):
        read('"y"\n"1",5\n"2",6\n', ["y"])


def test_a_cell_may_span_lines(read):
    assert read('t,y,note\n1,2,"one,\ntwo"\n2,3,x\n')["note"].tolist() == ["one,\ntwo", "x"]


def test_missing_values_that_are_spelt_out(read):
    np.testing.assert_array_equal(read('y\n""\n1\n""\n')["y"], [np.nan, 1, np.nan])
    np.testing.assert_array_equal(read("y\n-999.0\n1\n", missing=[-999])["y"], [np.nan, 1])
    assert read("code,y\nNA,1\n007,2\n", text="code")["code"].tolist() == ["NA", "007"]


@pytest.mark.parametrize(("name", "page"), [("température", "cp1252"), ("продажи", "cp1251"), ("売上", "cp932")])
def test_a_code_page_is_known_by_the_names_or_asked_for(read, name, page):
    content = f"t,{name}\n1,2.5\n".encode(page)
    assert read(content, [name])[name][0] == read(content, encoding=page)[name][0] == 2.5
    with pytest.raises(DataError, match="Line 1 is not UTF-8.*--encoding"):
        read(content)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["2020-01", "2020-02"], ["2020-01-01", "2020-02-01"]),
        (["2020 Q4", "2021 Q1"], ["2020-10-01", "2021-01-01"]),
        (["Jan-20", "Feb-20"], ["2020-01-01", "2020-02-01"]),
        (["1/13/2020", "1/13/2020 1:30 PM"], ["2020-01-13 00:00", "2020-01-13 13:30"]),
        (["2024-03-31T01:00+01:00", "2024-03-31T03:00+02:00"], ["2024-03-31 00:00Z", "2024-03-31 01:00Z"]),
        (["01/01/2020", "01/02/2020"], "which part is the day"),
        (["Jan-49", "Feb-49"], "century"),
        (["01.2020", "02.2020"], "a month and a year"),
        (['"Monday, January 1, 2024"'], ["2024-01-01"]),
        (["2024-01-01 09:00", "2024-01-01 10:00+01:00"], "line 3, which is not a date"),
        (["202012", "202101"], "a year and a month"),
        (["2020-02-28", "2020-02-30"], "line 3, which is not a date"),
        (["13/01/2020", "01/14/2020"], "line 3, which is not a date"),
    ],
)
def test_times(read, cells, expected):
    content = "t,y\n" + "".join(f"{cell},1\n" for cell in cells)
    if isinstance(expected, str):
        with pytest.raises(DataError, match=expected):
            read(content, time="t")
    else:
        assert list(read(content, time="t")["t"]) == list(pd.to_datetime(expected))


def test_elements_make_one_column(read):
    frame = read('Y[1],y [0],"m[0,0]","m[0,1]"\n1,2,5,6\n,4,7,8\n', ["y", "m"])
    np.testing.assert_array_equal(np.stack(frame["y"]), [[2, 1], [4, np.nan]])
    np.testing.assert_array_equal(np.stack(frame["m"]), [[[5, 6]], [[7, 8]]])


def test_parquet(tmp_path):
    frame = pd.DataFrame(VALUES, pd.Index(DATES, name="Date"), ["Unit Sales", "price"]).astype({"price": str})
    frame.to_parquet(tmp_path / "table.parquet")
    assert_clean(read_table(tmp_path / "table.parquet", **NAMES))


def test_workbooks(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "table.xlsx"
    book.active.append(["Notes on the next sheet"])
    sheet = book.create_sheet("Data")
    rows = [[DATES[0], 1234.5, "1,25"], [], [DATES[1], "n/a", 1.5], [DATES[2], -3.25, 2]]
    for row in [["Sales"], [], ["date", "unit_sales", "price"], *rows]:
        sheet.append([None, *row])
    book.save(path)
    assert_clean(read_table(path))
    book.copy_worksheet(sheet)["C4"] = "=1+1"
    book.save(path)
    with pytest.raises(DataError, match="Data Copy.*--sheet"):
        read_table(path, **NAMES)
    assert_clean(read_table(path, **NAMES, sheet="data"))
    with pytest.raises(DataError, match="line 4, a formula with no saved result"):
        read_table(path, **NAMES, sheet="Data Copy")


@pytest.mark.parametrize("seed", range(20))
def test_random_tables_are_read_back_exactly(read, seed):
    random = np.random.default_rng(seed)
    values = random.normal(size=(12, 3)) * 10.0 ** random.integers(-9, 9, size=(12, 3))
    values[random.random(values.shape) < 0.2] = np.nan
    frame = pd.DataFrame(values, pd.date_range("2023-12-25", periods=12, name="t"), ["a", "b c", "é"])
    separator, decimal = random.choice(list(",;\t")), random.choice(list(".,"))
    text = frame.to_csv(sep=separator, decimal=decimal, na_rep=random.choice(["", "NA"]), date_format="%d/%m/%Y")
    found = read(text.encode(random.choice(["utf-8", "utf-16", "cp1252"])), list(frame), time="t")
    np.testing.assert_array_equal(found[list(frame)], values)
    assert list(found["t"]) == list(frame.index)
