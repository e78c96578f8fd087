"""The manual's commands, run as they are printed."""

import os
import re
import subprocess
import sys

import numpy as np
import pandas
import pytest
from support import BIN, ROOT, assert_close, kernel, listing

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def run(text):
    environment = os.environ | {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"}
    for language, code in re.findall(r"```(sh|python)\n(.*?)```", text, re.DOTALL):
        program = ["sh", "-ec"] if language == "sh" else [sys.executable, "-c"]
        done = subprocess.run([*program, code], env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr


def guide(title):
    run(next(part for part in (ROOT / "docs/guides.md").read_text().split("\n## ") if part.startswith(title)))


@pytest.mark.parametrize("page", ["commands", "tables", "methods", "lssvm", "python", "recursion", "cluster"])
def test_a_page(page):
    run((ROOT / f"docs/{page}.md").read_text())
    assert listing()


def test_breeding_values():
    guide("Breeding values")
    g = np.zeros((200, 200))
    g[np.tril_indices(200)] = np.fromfile("herd.grm.bin", "<f4")
    g += np.tril(g, -1).T
    y = pandas.read_csv("milk.phen", sep=" ", header=None, index_col=1)[2].dropna()
    cows = [int(name[3:]) for name in y.index]
    part = g[np.ix_(cows, cows)]
    found = pandas.read_csv("ebv.csv", header=None, index_col=0)[1]
    assert_close(found[y.index], part @ np.linalg.solve(part + 2 * np.eye(len(y)), y))
    inverse = np.linalg.inv(g + 0.01 * g.diagonal().mean() * np.eye(200))
    assert_close(np.loadtxt("herd.giv")[:, 2], inverse[np.tril_indices(200)])


def test_leontief():
    guide("A Leontief")
    a, demand = (pandas.read_csv(name, index_col=0) for name in ("A.csv", "demand.csv"))
    inverse = np.linalg.inv(np.eye(3) - a.loc[a.columns])
    assert_close(pandas.read_csv("leontief.csv", index_col=0).loc[a.columns, a.columns].to_numpy(), inverse)
    expected = inverse @ demand.loc[a.columns].to_numpy()
    assert_close(pandas.read_csv("output.csv", index_col=0).loc[a.columns].to_numpy(), expected)
    assert_close(pandas.read_csv("exports.csv", index_col=0).exports[a.columns], expected[:, 1])


def test_gaussian_process():
    guide("A Gaussian")
    table, errors = pandas.read_csv("stations.csv"), pandas.read_csv("errors.csv", header=None, index_col=0)
    c, y = kernel(table[["east", "north"]].to_numpy(), 2, "matern52") + 0.01 * np.eye(300), table.level.to_numpy()
    for i in (0, 123, 299):
        rest = np.arange(300) != i
        weights = np.linalg.solve(c[np.ix_(rest, rest)], c[rest, i])
        expected = y[i] - weights @ y[rest], c[i, i] - weights @ c[rest, i]
        assert list(errors.loc[f"st{i}"]) == pytest.approx(expected, 1e-5)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
