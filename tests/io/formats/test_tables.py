"""Tables are parsed on one rank, so only the first test needs several."""

import numpy as np
import pytest
from support import matrix_files as make

from pjbd.io.text import blocks

MATRIX = [[1.5, -2, 3], [4, 5.25, 600]]


@pytest.mark.parallel
@pytest.mark.parametrize("delimiter", [",", ";", "\t", " ", "|", ", "])
def test_what_numpy_writes(files, monkeypatch, delimiter):
    monkeypatch.setattr(blocks, "BLOCK", 50)
    a = make.example() / 3
    files.gives(make.table(a, delimiter), a)
    files.refuses(make.table(a, delimiter) + b"1\n", "line 8: 1 field where there should be 5")


@pytest.mark.parametrize(
    "content",
    [
        "1.5,-2,3\r4,5.25,6E2",
        "\ufeffa,b,c\r\n1.5,-2,3\r\n,,\r\n4,5.25,600\r\n\r\n",
        "Größe\tb\tc\r\n1.5\t-2\t3\r\n4\t5.25\t600\r\n".encode("utf-16"),
        "Größe;b;c\n1,5;-2;3\n4;5,25;600\n".encode("cp1252"),
        "Results of run 12, 2024\n\ncol 1,col 2,col 3\nm,s,kg\n1.5,-2,3\n4,5.25,600\n",
        "sep=;\n1,5;-2;3\n4;5,25;600\n",
        '"1,5","-2","3"\n"4","5,25","600"\n',
        "1,5\t-2\t3\n4\t5,25\t600\n",
        "  1,5  -2  3\n  4  5,25  6D+02\n",
        "1.5\t\t-2\t3\n4\t5.25\t600\n",
        "# note\n1.5 -2 3 # why\n% more\n4 5.25 600\n",
        "1.5,-2,3,\n4,5.25,600,\n",
        ";;1,5;-2;3\n;;4;5,25;600\n",
        "1.5 -2 3;\n4 5.25 600;\n",
        ",0,1,2\n0,1.5,-2,3\n1,4,5.25,600\n",
        '"","V1","V2","V3"\n"first",1.5,-2,3\n"second",4,5.25,600\n',
        '"V1" "V2" "V3"\n"1" 1.5 -2 3\n"2" 4 5.25 600\n',
    ],
)
def test_as_people_save_it(files, content):
    files.gives(content, MATRIX)


@pytest.mark.parallel
@pytest.mark.parametrize("delimiter", [",", ";", "\t", " "])
def test_complex_cells_as_numpy_writes_them(files, monkeypatch, delimiter):
    monkeypatch.setattr(blocks, "BLOCK", 50)
    z = make.complex_example() / 3
    files.gives(make.saved(np.savetxt, z, delimiter=delimiter), z)
    late = make.table(z.real, delimiter) + delimiter.join(["1", "2", "3j", "4", "5"]).encode()
    files.gives(late, np.vstack([z.real, [1, 2, 3j, 4, 5]]))


@pytest.mark.parametrize(
    "content",
    [
        "1.5+2i,-3i,4\n0+1i,1-2.5e-3i,2-1i\n",
        "(1.5+2j) (0+-3j) (4+0j)\n(0+1j) (1E+00+-2.5E-03j) (2+-1j)\n",
        ",0,1,2\n0,(1.5+2j),-3j,(4+0j)\n1,1j,(1-0.0025j),(2-1j)\n",
        'i,j,k\r\n"1.5+2i","-3i","4"\r\n"i","1-0.0025i","2-i"\r\n',
        "1,5+2,0i;-3i;4\ni;1-2,5E-03i;2-i\n",
        "1,5+2i\t-3i\t4\n+i\t1-0,0025i\t2-i\n",
        "  1.5 + 2.0i   0.0 - 3.0i   4.0 + 0.0i\n  0.0 + 1.0i   1.0 - 0.0025i   2.0 - 1.0i\n",
    ],
)
def test_complex_cells_as_people_save_them(files, content):
    files.gives(content, [[1.5 + 2j, -3j, 4], [1j, 1 - 2.5e-3j, 2 - 1j]])


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("1,2\n3,4\n", [[1, 2], [3, 4]]),
        ("x,y\n3,25\n", [[3, 25]]),
        ("sep=,\n3,25\n", [[3, 25]]),
        ("sep=;\n3,25\n", [[3.25]]),
        ("value\n3.25\n1\n", [[3.25], [1]]),
        ("1,234;2,500\n", [[1.234, 2.5]]),
        ("0,234\t2,500\n", [[0.234, 2.5]]),
    ],
)
def test_narrow_tables(files, content, expected):
    files.gives(content, expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1,5\n3,25\n", "line 1: .*two columns or one number.*sep="),
        ("b\n1,5\n2,5\n", "line 2: .*two columns or one number"),
        ("1,234\t5\n6\t7,000\n", "line 1: .*decimals or thousands"),
        ("1;2,5\n1.234;3\n", "line 2: .*commas and points"),
        ("1;2\n1 234;3\n", "line 2: '1 234' is not one number"),
        ("1,2,3\n4,,6\n", "line 2: a cell is empty"),
        (",2,3\n4,5,6\n", "line 1: a cell is empty"),
        ("a,b,c\n,2,3\n,5,6\n", "line 2: a cell is empty"),
        ("1\t\t3\n\t5\t6\n", "line 1: a cell is empty"),
        ('1\n""\n3\n', "line 2: a cell is empty"),
        ("1,2,3\n4,5\n", "line 2: 2 fields"),
        ("1,2x,3\n4,5,6\n", "line 1: '2x' is not a number"),
        ("1.5x\n2\n", "line 1: '1.5x' is not a number"),
        ("b\nn/a\n2\n", "line 2: 'n/a' is not a number"),
        ("nan,nan\n1,2\n", "line 1: 'nan' is not finite"),
        ("#DIV/0!,2,3\n4,5,6\n", "line 1: '#DIV/0!' is not a number"),
        ("1,2,3\ntotal,2,3\n", "line 2: 'total' is not a number"),
        (",a,b\n3,1,2\n7,1,2\n", "line 1: .*row labels"),
        ("(1+2j),(3+nanj)\n", r"line 1: '\(3\+nanj\)' is not finite"),
        ("1,2i\nInf+1i,3\n", r"line 2: 'Inf\+1i' is not finite"),
        ("1,2i\n1+1e999i,3\n", "line 2: .* is infinite"),
        ("1,2i\n(3),4\n", r"line 2: '\(3\)' is not a number"),
        ("1,2i\n3,1+2+3i\n", r"line 2: '1\+2\+3i' is not a number"),
        ("1.5,2i\n3+4i\n", "line 2: 1 field where there should be 2"),
        ("i,i,2\n1,2i,3\n", "line 1: 'i' may be a name or a number; write 1i"),
        ("i,1,2\n1,2,3\n", "line 1: 'i' may be a name or a number"),
        ("1,25+2i\n0,5i\n", "line 1: .*two columns or one number"),
        ('1,2,3\n4,"5,6\n', "line 2: a quotation mark"),
        ("just some words\n", "line 1: 'just' is not a number"),
        ("# nothing\n\n", "no numbers"),
    ],
)
def test_the_cause_is_named(files, content, message):
    files.refuses(content, message)
