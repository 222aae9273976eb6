"""Files as people save them read like a clean one; bad ones are refused with their place."""

import gzip
import io

import numpy as np
import pandas as pd
import pytest

from ssldcm_pipeline.errors import InputError
from ssldcm_pipeline.reading import json_lines, unpacking
from ssldcm_pipeline.reading.files import convert
from ssldcm_pipeline.reading.options import Column, ReadOptions
from ssldcm_pipeline.storage.writing import write_csv

COLUMNS = [
    Column("search", "id", nullable=False),
    Column("room", "text"),
    Column("price", "number"),
    Column("day", "time"),
    Column("booked", "flag"),
]
CLEAN = pd.DataFrame(
    {
        "search": ["007", "007", "7", "7"],
        "room": ["Café Suite", "King, quiet", "Doppelzimmer für zwei", "NA"],
        "price": [1234.5, 99.0, 0.25, -12.0],
        "day": pd.to_datetime(["2026-03-04 18:30", "2026-03-25 00:05"] * 2),
        "booked": [True, False, False, True],
    }
)
TEXT = CLEAN.to_csv(index=False)


def spelled(separator=",", **columns):
    return CLEAN.assign(**columns).to_csv(index=False, sep=separator).encode()


def dated(pattern):
    return spelled(day=CLEAN["day"].dt.strftime(pattern))


def binary(write):
    write(buffer := io.BytesIO())
    return buffer.getvalue()


FORMS = {
    "plain": TEXT.encode(),
    **{name: TEXT.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "cp1252")},
    "crlf": TEXT.replace("\n", "\r\n").encode(),
    "cr": TEXT.replace("\n", "\r").encode(),
    "no final break": TEXT.strip().encode(),
    "tabs": spelled("\t"),
    "european": spelled(";", price=["1.234,50 €", "99 €", "0,25 €", "-12,00 €"]),
    "french": spelled(";", price=["1\u202f234,5", "99", "0,25", "−12"]),
    "accounting": spelled(price=["$1,234.50", "$99.00", "$0.25", "($12.00)"]),
    "sep line": b"sep=;\n" + spelled(";"),
    "headers": TEXT.replace("search,room,price", " SEARCH ,Room,Price ").encode(),
    "yes and no": spelled(booked=["Yes", " no", "N", "TRUE"]),
    "day first": dated("%d/%m/%Y %H:%M"),
    "month first": dated("%m/%d/%y %I:%M %p"),
    "dotted": dated("%d.%m.%Y %H:%M:%S"),
    "named month": dated("%a, %B %d, %Y %H:%M"),
    "offset": dated("%Y-%m-%dT%H:%M:%S+02:00"),
    "title and gaps": ("Offers, March\n\n" + TEXT.replace("\n", "\n,,,,\n\n")).encode(),
    "gzip": gzip.compress(TEXT.encode("utf-16")),
    "parquet": binary(CLEAN.to_parquet),
    "xlsx": binary(lambda file: CLEAN.to_excel(file, index=False, startrow=2)),
    "json lines": CLEAN.to_json(orient="records", lines=True, date_format="iso").encode(),
    "json array": CLEAN.to_json(orient="records", indent=2, date_format="iso").encode(),
}


@pytest.fixture
def read(tmp_path):
    def read(content, columns=COLUMNS, **options):
        (path := tmp_path / "my 'données' [1].csv").write_bytes(content)
        done = convert(path, tmp_path / "out.parquet", columns, options=ReadOptions(**options))
        return pd.read_parquet(tmp_path / "out.parquet"), done

    return read


@pytest.mark.parametrize("content", FORMS.values(), ids=FORMS)
def test_every_form_reads_like_the_clean_file(read, content):
    pd.testing.assert_frame_equal(read(content)[0].drop(columns="_line"), CLEAN)


def test_cyrillic_code_page(read):
    rooms = ["Номер люкс", "Стандартный номер", "Двухместный номер", "Семейный номер"]
    table, done = read(CLEAN.assign(room=rooms).to_csv(index=False).encode("cp1251"))
    assert list(table["room"]) == rooms and "cp1251" in done.notes[0]


def test_ambiguity_names_the_setting_that_settles_it(read):
    dates, numbers = spelled(day="03/04/2026"), spelled(";", price="1.234")
    with pytest.raises(InputError, match=r'"day".*03/04/2026.*line 2.*date_order'):
        read(dates)
    with pytest.raises(InputError, match=r'"price".*1\.234.*decimal'):
        read(numbers)
    assert read(dates, date_order="dmy")[0]["day"][0].month == 4
    assert read(numbers, decimal=",")[0]["price"][0] == 1234


BAD = {
    "word": (spelled(price=[1, 2, "ask", 4]), r'"price".*"ask", line 4'),
    "infinite": (spelled(price=[1, np.inf, 3, 4]), r'"price".*"inf", line 3'),
    "after a gap": (spelled(booked=[1, 0, 0, 2]).replace(b"\n", b"\n\n"), r'"booked".*line 9'),
    "no id": (spelled(search=["1", "", "2", "2"]), r'"search" is empty.*line 3'),
    "no such day": (spelled(day="2026-02-30"), r'"day".*line 2'),
    "currencies": (spelled(price=["$1", "€2", "$3", "$4"]), "mixes the currencies"),
    "column": (TEXT.replace("price", "prices").encode(), 'Did you mean "prices"'),
    "twice": (TEXT.replace("room", "price").encode(), 'two columns named "price"'),
    "long row": ((TEXT + "1,a,1,2026-01-01,0,9\n").encode(), "line 6: there are 6 cells"),
    "cut row": (TEXT[:-30].encode(), "line 5.*cut short"),
    "cut cell": ((TEXT + TEXT.split("\n", 1)[1] * 9)[:-4].encode(), "middle of a cell"),
    "cut gzip": (FORMS["gzip"][:-20], "cut short"),
    "cut parquet": (FORMS["parquet"][:-20], "cut short"),
    "cut xlsx": (FORMS["xlsx"][:-200], "not a whole xlsx"),
    "cut json": (FORMS["json lines"][:-9], "line 4"),
    "stray byte": (TEXT.encode() + b"8,\xe9,1,2026-01-01,0\n", "line 6: the file is UTF-8"),
    "empty": (b"", "is empty"),
    "header only": (TEXT.encode().splitlines()[0] + b"\n", "no rows"),
    "deep": (
        b'{"a":' * 101 + b"1" + b"}" * 101,
        f"deeper than the limit of {json_lines.MAX_DEPTH}",
    ),
    "huge cell": (spelled(room="x" * 200_000), "limit of 131,072"),
}


@pytest.mark.parametrize(("content", "message"), BAD.values(), ids=BAD)
def test_a_bad_file_is_refused_by_name_and_place(read, content, message):
    with pytest.raises(InputError, match=f"données.*{message}"):
        read(content)


def test_limits_on_size(read, monkeypatch):
    monkeypatch.setattr(unpacking, "FREE_EXPANSION", 1000)
    monkeypatch.setattr(unpacking, "MAX_LINE", 1000)
    with pytest.raises(InputError, match="200 times its size"):
        read(gzip.compress(b"\n" * 10**6))
    with pytest.raises(InputError, match="line 1: the line is over the limit"):
        read(b"a," * 1000)


LARGE = pd.concat([CLEAN] * 700, ignore_index=True)


def test_a_large_file_reads_as_a_small_one(read):
    table, _ = read(LARGE.to_csv(index=False).encode())
    pd.testing.assert_frame_equal(table, LARGE.assign(_line=LARGE.index + 2))


def test_a_large_file_can_have_padded_text_and_compact_dates(read):
    padded = [" " + CLEAN["room"][0], "King,\u00a0quiet", CLEAN["room"][2] + "\u2003", "NA\t"] * 700
    table, _ = read(
        LARGE.assign(room=padded, day=LARGE["day"].dt.strftime("%Y%m%d")).to_csv().encode()
    )
    assert table["room"].equals(LARGE["room"])
    assert table["day"].equals(LARGE["day"].dt.normalize())


@pytest.mark.parametrize(
    ("last", "price", "line"),
    [
        ('9,a,"$1,000.50",2026-01-01,1', 1000.5, 2802),
        ("\n9,a,5,2026-01-01,1", 5, 2803),
        ("9,a,5,25/03/26,1", 5, 2802),
    ],
)
def test_a_late_spelling_is_read(read, last, price, line):
    table, _ = read((LARGE.to_csv(index=False) + last + "\n").encode())
    assert (table["price"].iloc[-1], table["_line"].iloc[-1], table["day"].iloc[-1].year) == (
        price,
        line,
        2026,
    )


def test_a_late_word_among_dates_is_refused(read):
    with pytest.raises(InputError, match="line 2802"):
        read((LARGE.to_csv(index=False) + "9,a,5,epoch,1\n").encode())


def test_a_column_of_unknown_kind_is_not_retyped_silently(read):
    content = b"price,code,cabin,member\n1,007,Y,yes\n2,010,F,no\nask,020,Y,no\n4,030,F,no\n"
    _, done = read(content, [Column(name) for name in ("price", "code", "cabin", "member")])
    assert list(done.kinds.values()) == ["text", "text", "text", "flag"]
    assert list(done.problems) == ["price"] and "line 4" in done.problems["price"]


def test_written_text_cannot_run_in_a_spreadsheet(tmp_path):
    write_csv(tmp_path / "out.csv", pd.DataFrame({"=a": ["=1+1", "@x", "-5", "ok"], "n": -1.5}))
    assert (tmp_path / "out.csv").read_text() == "'=a,n\n'=1+1,-1.5\n'@x,-1.5\n-5,-1.5\nok,-1.5\n"
