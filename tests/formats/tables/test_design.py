"""The rule for reading tables, as properties that hold for every use and every container."""

import re

import numpy as np
import pytest
from tabled import CONTAINERS, USES, read, saved, shown, table

EVERY = [*CONTAINERS, "frame"]
pytestmark = pytest.mark.parametrize("use", USES)


def tables(use, count, seed, **kinds):
    rng = np.random.default_rng([seed, USES.index(use)])
    return ((table(use, rng, **kinds), EVERY[i % len(EVERY)], rng) for i in range(count))


@pytest.mark.sampled(2)
def test_plain_tables_are_right_and_quiet(use, caplog):
    for given, container, _ in tables(use, 48, 0, values=("real", "counts"), ids=(None, "words", "id")):
        found = read(given, source := saved(given, container), caplog)
        assert found.is_right(given) and not found.warnings, shown(source, found)


@pytest.mark.sampled(2)
def test_no_table_is_silently_misread(use, caplog):
    for given, container, _ in tables(use, 48, 1):
        found = read(given, source := saved(given, container), caplog)
        assert found.is_right(given) or found.warnings, shown(source, found)


@pytest.mark.sampled(3)
def test_names_and_whole_values_change_nothing_in_silence(use, caplog):
    for given, container, rng in tables(use, 16, 2, values=("real",)):
        before = read(given, saved(given, container), caplog)
        for other in (given.renamed(rng), given.whole(rng), given.renamed(rng).whole(rng)):
            after = read(other, source := saved(other, container), caplog)
            assert after.warnings or after.is_right(other) == before.is_right(given), shown(source, after)


@pytest.mark.sampled(4)
def test_the_container_makes_no_difference(use, caplog):
    def plain(found):
        return [re.sub(r"t\.\S*[\w]|the DataFrame", "T", text) for text in found.warnings]

    for given, _, _ in tables(use, 8, 3):
        first, *others = (
            read(given, saved(given, container), caplog) for container in ("csv", "xlsx", "parquet", "frame")
        )
        for found in others:
            assert np.array_equal(found.values, first.values), shown("t.csv", found)
            assert plain(found) == plain(first), shown("t.csv", found)


@pytest.mark.sampled(3)
def test_the_summarys_options_repeat_the_result_quietly(use, caplog):
    for given, container, _ in tables(use, 32, 4):
        if (first := read(given, source := saved(given, container), caplog)).values is not None:
            again = read(given, source, caplog, **first.options)
            assert np.array_equal(again.values, first.values) and not again.warnings, shown(source, again)
