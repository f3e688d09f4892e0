"""The kernel against Python's own csv and float."""

import csv
import io

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from gamemetrics.io import _kernel


def rows_of(content):
    text, bounds, first, lines, whole = _kernel.split(content.encode(), ord(","))
    codes, labels = _kernel.labels(text, bounds, np.arange(len(bounds) - 1))
    return [[labels[code] for code in codes[a:b]] for a, b in zip(first, first[1:], strict=False)], lines, whole


@settings(max_examples=300)
@given(st.text('aé,"\n\r', max_size=14))
def test_cells_and_lines_are_those_of_csv(content):
    reader, expected, starts, proper = csv.reader(io.StringIO(content, newline=None), strict=True), [], [1], True
    try:
        for row in reader:
            expected.append(row or [""])
            starts.append(reader.line_num + 1)
    except csv.Error:
        proper = False
    rows, lines, whole = rows_of(content)
    assert (rows, lines.tolist(), whole) == (expected, starts, proper)


def numbers(texts):
    text, bounds, *_ = _kernel.split(",".join([*texts, "\n"]).encode(), ord(","))
    values, kinds = _kernel.numbers(text, bounds, np.arange(1, len(texts) + 1)[None])
    return values[:, 0], kinds


def test_numbers_are_rounded_as_float_rounds_them():
    rng = np.random.default_rng(0)
    values = rng.normal(size=3000) * 10.0 ** rng.integers(-20, 13, 3000)
    texts = [f"{x:.{i % 20}{'efg'[i % 3]}}" for i, x in enumerate(values)] + ["inf", "-inf", "1e999", "5.", "-0"]
    found, kinds = numbers(texts)
    assert found.tolist() == list(map(float, texts)) and kinds.max() == 1


def test_codes_and_words_are_no_plain_numbers():
    assert set(numbers(["007", "9007199254740993", "1e", "1e+", "-", "1.2.3", "1 2", "info", "0x1", "1_0"])[1]) == {2}
