"""Python's `float` is the oracle, bit for bit."""

import itertools
import random
from decimal import Decimal, localcontext

import numpy as np
import pytest

from pjbd.io.text.complex_cells import parse_cells
from pjbd.io.text.decimals import parse_ordinary
from pjbd.io.text.fields import BadLine, parse_lines


def bits(values):
    return np.array(values, float).view(np.uint64).tolist()


def block_of(fields):
    return "\n".join([*fields, ""]).encode()


@pytest.mark.parametrize("spelling", ["%r", "%.17g", "%.18e", "%+.6E", "%24.15e"])
def test_the_fast_parser_rounds_correctly(spelling):
    rng = np.random.default_rng(1)
    # Between 2**53 and 10**22 many short decimals are exact ties, which it hands on.
    powers = rng.choice(np.r_[-240:14, 24:240], 20_000)
    fields = [spelling % x for x in (rng.standard_normal(20_000) * 10.0**powers).tolist()]
    values, counts = parse_ordinary(block_of(fields))
    assert bits(values) == bits([float(field) for field in fields])
    assert counts.tolist() == [1] * len(fields)


def test_numbers_closest_to_a_tie():
    rng, fields = random.Random(2), []
    with localcontext() as context:
        context.prec = 400
        for _ in range(1500):
            x = rng.uniform(1, 10) * 10.0 ** rng.randint(-30, 30)
            tie = (Decimal(x) + Decimal(np.nextafter(x, np.inf))) / 2
            fields += [f"{tie:.18e}", f"{tie:.16e}"]
    for field in fields:
        assert bits(parse_lines(block_of([field]))[0]) == bits([float(field)]), field


def test_extremes():
    for field in [
        *("9007199254740993", "9007199254740993.0", "9007199254740995e0", "1e23", "-0.0", "-0"),
        *("4.9e-324", "2.2250738585072011e-308", "1.7976931348623157e308", "1e-400", "0e999"),
        *("9999999999999999999", "18446744073709551617", "1844674407370955161.7", "0" * 30 + "1"),
        *("0.00012345678901234567", "0." + "0" * 30 + "7", "1" * 40, "1e" + "0" * 30 + "2"),
        "1e-18446744073709551617",
    ]:
        assert bits(parse_lines(block_of([field]))[0]) == bits([float(field)]), field


def test_the_fast_parser_accepts_exactly_what_python_does():
    for length in range(1, 6):
        for letters in itertools.product("2.e- ", repeat=length):
            line = "".join(letters)
            try:
                expected = bits([float(field) for field in line.split()])
            except ValueError:
                expected = None
            found = parse_ordinary(block_of([line]))
            assert (found and bits(found[0])) == expected, line


def test_complex_cells_are_exactly_those_of_python():
    for length in range(5):
        for letters in itertools.product("2.e-j", repeat=length):
            for cell in ("".join(letters) + "j", "(" + "".join(letters) + "j)"):
                try:
                    expected = [1, complex(cell)]
                except ValueError:
                    with pytest.raises(BadLine):
                        parse_cells(block_of([f"1 {cell}"]))
                else:
                    assert parse_cells(block_of([f"1 {cell}"]))[0].tolist() == expected, cell


@pytest.mark.parametrize("field", ["1_0", "0x10", "1-2", "1.5+1", "1e", "--1", "١", "1\0", "inf"])
def test_what_is_no_number(field):
    with pytest.raises(BadLine) as caught:
        parse_lines(block_of(["1 2", "", f"3 {field}"]))
    assert caught.value.line == 2


def test_fields_are_counted_by_line_on_both_paths():
    for unusual in ("1.5", "1.5+100"):
        assert parse_lines(block_of([f" 1\t{unusual} ", "", "3", " "]))[1].tolist() == [2, 0, 1, 0]
