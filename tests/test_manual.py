"""The manual's commands, run as they are printed."""

import os
import re
import subprocess
import sys

import numpy as np
import pandas
import pytest
from support import BIN, ROOT, WINDOWS, assert_close, listing
from textbook import dense_reml, textbook

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def run(text):
    """A block of text after a block of code is some of what that prints, in order. … stands for anything."""
    environment = os.environ | {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}", "PYTHONUTF8": "1"}
    for language, code, shown in re.findall(r"```(sh|python)\n(.*?)```(?:\n\n```text\n(.*?)```)?", text, re.DOTALL):
        if WINDOWS and language == "sh":
            pytest.skip("Windows lacks a POSIX shell")
        program = ["sh", "-ec"] if language == "sh" else [sys.executable, "-c"]
        done = subprocess.run(
            [*program, code], env=environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, encoding="utf-8"
        )
        assert done.returncode == 0, done.stdout
        printed = iter(done.stdout.splitlines())
        for line in (line for line in shown.splitlines() if line != "…"):
            assert any(re.fullmatch(".*".join(map(re.escape, line.split("…"))), x) for x in printed), (
                line,
                done.stdout,
            )


def guide(title):
    run(next(part for part in (ROOT / "docs/guides.md").read_text("utf-8").split("\n## ") if part.startswith(title)))


@pytest.mark.parametrize(
    "page",
    [x for x in PAGES if re.search("```(sh|python)", x.read_text("utf-8")) and x.stem != "guides"],
    ids=lambda page: page.name,
)
def test_a_page(page):
    run(page.read_text("utf-8"))


def test_breeding_values():
    guide("Breeding values")
    z = np.random.default_rng(0).binomial(2, 0.3, (300, 200)).astype(float)
    p = z.mean(axis=0) / 2
    g = (z - 2 * p) @ (z - 2 * p).T / (2 * p * (1 - p)).sum()
    data = pandas.read_csv("milk.csv").dropna()
    cows, x = [int(name[3:]) for name in data.id], np.c_[np.ones(len(data)), data.age, data.barn == "west"]
    y = data.milk.to_numpy()
    scale, noise, _ = dense_reml(g[np.ix_(cows, cows)], y, x, np.ones(len(y)))
    expected = textbook(scale * g, cows, y, x, np.full(len(y), noise), np.ones((300, 3)))[0]
    assert_close(pandas.read_csv("values.csv").effect, expected[:, 1], 1e-3)
    inverse = np.linalg.inv(g + 0.01 * g.diagonal().mean() * np.eye(300))
    assert_close(np.loadtxt("herd.giv")[:, 2], inverse[np.tril_indices(300)])


def test_resistances():
    guide("Resistances")
    assert listing() == ["lines.csv", "n.mtx", "n.mtx.id"]


def test_leontief():
    guide("A Leontief")
    a, demand = (pandas.read_csv(name, index_col=0) for name in ("A.csv", "demand.csv"))
    inverse = np.linalg.inv(np.eye(3) - a.loc[a.columns])
    assert_close(pandas.read_csv("leontief.csv", index_col=0).loc[a.columns, a.columns].to_numpy(), inverse)
    expected = inverse @ demand.loc[a.columns].to_numpy()
    assert_close(pandas.read_csv("exports.csv", index_col=0).exports[a.columns], expected[:, 1])


def test_the_map():
    guide("A kriged map")
    grid, found = pandas.read_csv("grid.csv"), pandas.read_csv("map.csv")
    misses = (found.prediction - 50 - np.sin(grid.east) - np.cos(grid.north)) / found.variance**0.5
    assert 0.5 < misses.std() < 1.2 and "map.png" in listing()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
