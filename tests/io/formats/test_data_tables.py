"""Tables of measurements: one column among others, gaps, footers, and doubts about the shape."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from pjbd import InputError
from pjbd.io.arrays import read_array

NAN = np.nan
Y = [21.5, -3.25, 22.0, 20.75]
SIGNAL = (22 + 4 * np.sin(np.arange(30) / 3)).round(1)


def read(files, content, column=None):
    path = files.put(content)
    return read_array(f"{path}:{column}" if column else str(path), files.comm)


def values(files, content, column=None):
    found = read(files, content, column)
    return np.concatenate(files.comm.allgather(found.local)).reshape(found.shape)


def table(header, row, footer="", comma=False):
    """`row` has the places {i} and {y}."""
    cells = (str(y).replace(".", ",") if comma else y for y in Y)
    return header + "".join(row.format(i=i, y=y) + "\n" for i, y in enumerate(cells, 1)) + footer


@pytest.mark.parametrize(
    ("content", "name", "number"),
    [
        (table("t,y,e\n", "{i},{y},0.3"), "y", 2),
        (table("date,site,y\n", '2020-01-0{i} 12:00,"north; 5, ""old""",{y}'), "y", 3),
        (table("site,y\n", '5" disk # {i},{y}', "End of measurement\n"), "Y", 2),
        (table("note,y\n", '"two\nlines",{y}'), "y", 2),
        (table("Run 7\nSamples,4\n\nt,y\ns,°C\n", "{i},{y}", "\nChecked by,Ann\n"), "y", 2),
        (table("Export;;\nZeit;Größe;Ort\n", "0{i}.01.2020;{y};a, b", comma=True), "Größe", 2),
        (table("Zeit;Größe\n", "{i};{y}", comma=True).encode("cp1252"), "Größe", 2),
        (table("site\tT: air\r\n", "run {i}\t{y}\r", comma=True).encode("utf-16"), "T: air", 2),
        (table("t,y\n", '{i},"{y}"', comma=True), "y", 2),
        (table("# t y\n", "  {i}   {y} # fine"), "y", 2),
        (table("t T,°C\n", "{i} {y}", comma=True), "T,°C", 2),
        (table("t y\n", "{i} {y}", comma=True), "y", 2),
        (table("", "{i} {y}", comma=True), None, 2),
        (table("", "{i} Jan 2020,{y}"), None, 2),
        (table("y\n", "{y}", "End\n", comma=True), "y", 1),
        (table("t|y\n", "{i}|{y}|"), "y", 2),
        (table('"y" "z"\n', '"{i}" {y} 7'), "y", 2),
        (table(",0\n", "{i},{y}"), "0", 2),
        (table("2theta,counts\n", "{i},{y}"), "counts", 2),
        (table("time,0\n", "{i},{y}"), "0", 2),
    ],
)
def test_a_column_by_name_and_by_number(files, content, name, number):
    for column in filter(None, (name, number)):
        assert_array_equal(values(files, content, column).ravel(), Y)
        found = read(files, content, column)
        assert found.notes == found.doubts == ()


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("content", "column", "expected"),
    [
        ("t,y\n1,\n2,5.5\n3,NA\n4,#N/A\n5,7\n6,\nEnd\n", "y", [NAN, 5.5, NAN, NAN, 7, NAN]),
        ("t\ty\n1\t\n2\t5.5\n3\t7\n", 2, [NAN, 5.5, 7]),
        ('y\n""\n1.5\nnan\n2\n', "y", [NAN, 1.5, NAN, 2]),
        ('y\n""\n1.5\n-NaN\n2\nEnd of measurement\nSamples: 4\n', None, [NAN, 1.5, NAN, 2]),
        (";a;b;c;\n;1;;3,5;\n;;;;\n;;5;;\n", None, [1, NAN, 3.5, NAN, 5, NAN]),
        ('"1,5","",3\n,2i,#DIV/0!\n', None, [1.5, NAN, 3, NAN, 2j, NAN]),
        ('Report\n""\ny\n""\n1.5\n', None, [NAN, 1.5]),
        ("1,5;2i\ni;3\n", None, [1.5, 2j, 1j, 3]),
        ("1   1 + 2i\n2   3 - 1i\n", 2, [1 + 2j, 3 - 1j]),
        ("t,z\n1,1 + 2i\n2,(3-1j)\n", "z", [1 + 2j, 3 - 1j]),
    ],
)
def test_gaps_become_nan(files, content, column, expected):
    assert_array_equal(values(files, content, column).ravel(), expected)


@pytest.mark.parametrize(
    ("content", "column", "cause"),
    [
        ("t,y\n1,2.5\n", "z", "names a column 'z'; choose from t, y, or a number from 1 to 2"),
        ("1.5,2.5\n", 3, "choose a number from 1 to 2"),
        ("y,y\n1,2.5\n", "y", "line 1: several columns are named 'y'"),
        ("t,y\n1,high\n2,2.5\n3,1\n", "y", "line 2: 'high' is not a number"),
        ("t,y\n1,2.5\n2,3\n3,high\n", 2, "line 4: 'high' is not a number"),
        ("s,y\na,2.5\nb,high\nc,1\n", 2, "line 3: 'high' is not a number"),
        ("t,y\n1,2.5\n2,3,5\n3,1\n", "y", "line 3: 3 cells where most rows have 2"),
        ("t,y\n1,2,5\n2,3.5\n3,1\n", "y", "line 2: 3 cells where most rows have 2"),
        ("t,y,z\n1,2.5,1\n2,3,1\n3,1", "y", "line 4: 2 cells"),
        ("t,y\n1,inf\n2,2.5\n", "y", "line 2: 'inf' is not finite"),
        ('t,y\n1,"1,234"\n2,"2,500"\n', "y", "line 2: .*decimals or thousands"),
        ("t;y\n1;1 234\n2;2 500\n", "y", "line 2: '1 234' is not one number"),
        ('t,y\n1,2.5\n"2,3\n3,1\n', "y", "line 3: a quotation mark"),
        ("t,y\n０,２．５\n1,3\n", 2, "line 2: '２．５' is not a number"),
        ("s,y\na,2.5\n", "s", "the column 's' holds no numbers"),
        ("site 21,5\nsite 22,5\n", 2, "line 1: the commas may separate columns or mark decimals"),
        ("time T\n2020-01-01 12:00 2.5\n", "T", "no header with 3 cells"),
        ("date,y\n2020-01-01,2.5\n", None, "line 2: .*not a number.*matrix:COLUMN"),
        ("1,2.5\n2,3.5\ntotal,6\n", None, "line 3: 'total' is not a number"),
        ("1.5\n2.5\n3.5x\n", None, "line 3: '3.5x' is not a number"),
    ],
)
def test_the_cause_is_named(files, content, column, cause):
    with pytest.raises(InputError, match=cause):
        read(files, content, column)


@pytest.mark.parametrize(
    ("content", "line"),
    [
        (table("t,y\n", "{i},{y}", "total,61\n"), 6),
        (table("site,y\n#9,7.5\n", "s{i},{y}"), 2),
        (table("wavelength,400,500\n", "{i},{y},7"), 1),
    ],
)
def test_a_number_that_is_left_out_is_noted(files, content, line):
    assert_array_equal(values(files, content, 2).ravel(), Y)
    assert f"line {line} was skipped as text" in read(files, content, 2).notes[0]


def lines(cells):
    return "".join(f"{cell}\n" for cell in cells)


NOISE = np.random.default_rng(0).standard_normal(30)
DECAYS = np.exp(-np.outer(np.arange(30), [0.1, 0.2]))


@pytest.mark.parametrize(
    ("content", "column", "doubt"),
    [
        (lines(f"{i / 10},{y}" for i, y in enumerate(SIGNAL)), None, "column 1 looks like a time"),
        (lines(f"{1.3**i} {y}" for i, y in enumerate(SIGNAL)), None, "column 1 looks like a time"),
        (lines(f"{y};{-i}" for i, y in enumerate(SIGNAL)), None, "column 2 looks like a time"),
        (lines(SIGNAL).replace(".", ","), None, "if '22,0' is one number with a decimal comma"),
        (lines(SIGNAL).replace(".", ","), 1, "decimal comma"),
        (pd.Series(SIGNAL).to_csv(index=False), None, "line 1 .*header that pandas writes"),
        (pd.Series(NOISE).to_csv(index=False), None, "header that pandas writes"),
        (pd.Series(SIGNAL.astype(int)).to_csv(index=False), None, "header that pandas writes"),
        (pd.DataFrame(np.c_[NOISE, SIGNAL]).to_csv(index=False), 2, "header that pandas writes"),
        (pd.Series(SIGNAL).to_csv(header=False), None, "time or an index"),
        ("y\n1.5\n# why\n2.5\n\n3.5\n4\n", None, "line 5 is blank and was skipped"),
        (lines(SIGNAL), None, ""),
        (lines(SIGNAL).replace("\n", "\n\n"), None, ""),
        (lines(f"{y:g}" for y in np.sin(np.arange(30) / 3)), None, ""),
        (lines(f"{y:.15g}" for y in [0, *NOISE]), None, ""),
        (pd.Series(SIGNAL).to_csv(), None, ""),
        (pd.DataFrame(DECAYS, columns=["a", "b"]).to_csv(index=False), None, ""),
        (lines(f"{a},{b}" for a, b in zip(SIGNAL, NOISE, strict=True)), None, ""),
        (lines(f"{i},{int(y)}" for i, y in enumerate(SIGNAL)), 2, ""),
    ],
    ids=lambda value: str(value)[:20],
)
def test_doubts_and_no_false_alarms(files, content, column, doubt):
    doubts = read(files, content, column).doubts
    assert len(doubts) == bool(doubt) and (not doubt or re.search(doubt, doubts[0]))
