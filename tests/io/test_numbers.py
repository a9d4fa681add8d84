import warnings

import numpy as np
import pytest

from filtrax.io.tables.shapes import Shapes

pytestmark = [pytest.mark.oldest, pytest.mark.filterwarnings("error")]


def table(cells):
    return "t,y\n" + "".join(f'{i},"{cell}"\n' for i, cell in enumerate(cells))


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["$188.49", "$1,200.00", "-$3", "($4.50)", "$-5", "0"], [188.49, 1200, -3, -4.5, -5, 0]),
        (["1.234,50 €", "12\u00a0€", "\u22123,5 €"], [1234.5, 12, -3.5]),
        (["CHF 1'200.5", "CHF 7"], [1200.5, 7]),
        (["R$ 5,25", "R$ 6"], [5.25, 6]),
        (["Rs. 5.5", "Rs. 6"], [5.5, 6]),
        (["2.2%", "-0.5 %", "(1%)", "NA"], [2.2, -0.5, -1, np.nan]),
        (["21.5°C", "-3°C"], [21.5, -3]),
        (["5 kWh", "6.5 kWh"], [5, 6.5]),
        (["293.5 K", "294 K"], [293.5, 294]),
        (["12.5-", "3"], [-12.5, 3]),
        (["1.5", ":", ": c", "...", "\u2014"], [1.5, *[np.nan] * 4]),
        (["0,125", "1,250"], [0.125, 1.25]),
        (["125", "130.125", "128.250"], [125, 130.125, 128.25]),
    ],
)
def test_spellings(read, cells, expected):
    np.testing.assert_array_equal(read(table(cells)).values[0], expected)


@pytest.mark.parametrize(
    ("cells", "expected", "warning"),
    [
        (["950.1K", "1.1M", "$2B", "12"], [950_100, 1.1e6, 2e9, 12], "row 2.*thousands, millions"),
        (["1.5", "2.5 p", "3 be"], [1.5, 2.5, 3], "row 3.*flags"),
        (["987", "1.012", "1.240"], [987, 1012, 1240], "row 3.*read as 1012"),
        (["987", "1,012", "1,240"], [987, 1012, 1240], "row 3.*read as 1012"),
    ],
)
def test_a_reading_that_could_surprise_is_announced(read, cells, expected, warning):
    with pytest.warns(UserWarning, match=warning):
        assert read(table(cells)).values[0].tolist() == expected


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["$5", "$6", "€7"], "row 4.*lacks the unit of the others"),
        (["5 kg", "6 kg", "7 g"], "row 4.*lacks the unit"),
        (["0.05", "0.06", "7%"], "row 4.*is not a number"),
        (["5", "6", "-7-"], "row 4.*is not a number"),
        (["5", "6", "1_000"], "row 4.*is not a number"),
        (["5", "6", "1e999"], "row 4.*too large"),
        (["987", "1.012", "1.103"], "row 3.*give the decimal option"),
    ],
)
def test_mixed_or_unclear_numbers_are_refused(read, cells, message):
    with pytest.raises(ValueError, match=message):
        read(table(cells))


def test_amounts_with_no_header_keep_their_first_row(read):
    assert read("$5.5\n$6.5\n$7\n").values[0].tolist() == [5.5, 6.5, 7]


@pytest.mark.parametrize(
    ("rest", "code"),
    [
        ([315.5, 420.5], -99.99),
        ([0, 2500], -99),
        ([-20, 35], 999.9),
        ([1010, 1020], 9999),
        ([-500, 900], -32768),
        ([280, 290], -1),
        ([1, 5], 99),
        ([280, 290], 9.96921e36),
    ],
)
def test_a_sentinel_far_from_the_rest_is_pointed_out(read, rest, code):
    with pytest.warns(UserWarning, match="row 4.*give the missing option"):
        assert read(table([*rest, code])).values[0][2] == code
    assert np.isnan(read(table([*rest, code]), missing=str(code)).values[0][2])


@pytest.mark.parametrize("cells", [[950, 999, 1020], [-150, -99, 80], [0, 1, -1], [1, -1, 1], [60, 90, 99]])
def test_a_sentinel_among_the_rest_is_data(read, cells):
    assert read(table(cells)).values[0].tolist() == cells


@pytest.mark.parametrize("decimal", ".,")
def test_floats_round_trip(read, decimal):
    rng = np.random.default_rng(0)
    y = rng.normal(size=2000) * 10.0 ** rng.integers(-300, 19, 2000)
    text = "t;y\n" + "".join(f"{i};{one!r}\n" for i, one in enumerate(y.tolist()))
    assert read(text.replace(".", decimal)).values[0].tobytes() == y.tobytes()


def test_numbers_of_any_length_are_the_nearest_floats(read):
    rng = np.random.default_rng(0)
    digits = ["".join(map(str, rng.integers(10, size=size))) for size in rng.integers(1, 22, 3000)]
    cells = [f"{rng.choice(['', '-', '+'])}{one[: (at := rng.integers(22))]}.{one[at:]}" for one in digits]
    expected = np.array([float(cell) for cell in cells])
    assert read(table(cells)).values[0].tobytes() == expected.tobytes()
    scaled = [cell for cell in cells if not cell.endswith(".")]
    with pytest.warns(UserWarning, match="millions"):
        y = read(table([f"{cell}M" for cell in scaled])).values[0]
    assert y.tolist() == [float(f"{cell}e6") for cell in scaled]


@pytest.mark.parametrize("quote", ["", '"'])
@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("4000,1.5x", "row 4004, column 'y': '1.5x' is not a number"),
        ("4OOO,1.5", "row 4004, column 't': '4OOO' is not a number"),
        (",1.5", "row 4004, column 't': '' is no time"),
        ("4000,1,5", "row 4004 has 3 cells"),
    ],
)
def test_a_bad_cell_is_named_far_below_the_sample(read, quote, line, message):
    lines = [f"{i},{quote}1.5{quote}" for i in range(5000)]
    lines[4000] = line
    lines[2000:2000] = ["# a comment", ""]
    with pytest.raises(ValueError, match=message):
        read("t,y\n" + "\n".join(lines))


@pytest.mark.parametrize("longest", [7, 30, 90])
def test_shapes_mask_digits_and_nothing_else(longest):
    rng = np.random.default_rng(longest)
    stems = ["".join(rng.choice(list("07.é"), rng.integers(longest))) for _ in range(30)]
    cells = [rng.choice(stems) + rng.choice(["", "3", "x"]) for _ in range(300)]
    shapes = Shapes(np.array(cells, object))
    expected = [cell.translate(str.maketrans("037", "111")) for cell in cells]
    assert [shapes.distinct[code] for code in shapes.codes] == expected
    assert shapes.distinct == list(dict.fromkeys(expected))


def test_quotes_change_nothing(read):
    """Text without quotes is split, and text with them is parsed."""

    def outcome(text):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                result = str(read(text, column="y", time="none").values[0].tolist())
            except ValueError as error:
                result = str(error)
        return result, [str(one.message) for one in caught]

    rng = np.random.default_rng(0)
    lines = ["a,1.5", " b , 2 ", "c,3,", "d", "", "  ", ",", "# note", "x,y", "é,NA", "e,4,5", "f,'6"]
    outcomes = set()
    for _ in range(60):
        body = "a,0.5\n" * 9 + "\n".join(rng.choice(lines, 5))
        plain = outcome(f"x,y\n{body}")
        assert plain == outcome(f'"x",y\n{body}')
        outcomes.add(plain[0])
    assert len(outcomes) > 20
