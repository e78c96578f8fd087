"""PLINK's .bed, and the genomic relationship matrix from it or from any table."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas
import pytest
from support import MKL, WINE, assert_close, bri, gaussian, measured, save
from textbook import textbook

import bri_cli
from bri_cli import InputError
from bri_cli.formats.detect import open_matrix
from bri_cli.formats.entry import Hints

GENOMIC = {"kernel": "genomic", "shift": 0.1}


def simulated(n, markers, seed=0):
    rng = np.random.default_rng(seed)
    counts = rng.binomial(2, rng.uniform(0.1, 0.9, markers), (n, markers)).astype(float)
    counts[rng.random(counts.shape) < 0.03] = np.nan
    return counts


def write_bed(counts, stem="g", first="A"):
    n, markers = counts.shape
    codes = np.pad(np.array([3, 2, 0, 1], np.uint8)[np.nan_to_num(counts.T, nan=3).astype(int)], [(0, 0), (0, -n % 4)])
    packed = sum(codes[:, i::4] << 2 * i for i in range(4))
    Path(f"{stem}.bed").write_bytes(b"l\x1b\x01" + packed.astype(np.uint8).tobytes())
    Path(f"{stem}.bim").write_text("".join(f"1\tsnp{j}\t0\t{j + 1}\t{first}\tG\n" for j in range(markers)))
    Path(f"{stem}.fam").write_text("".join(f"0 {stem}{i} 0 0 2 -9\n" for i in range(n)))
    return f"{stem}.bed"


def standardized(counts, among=None):
    p = np.nanmean(counts if among is None else among, axis=0) / 2
    return np.nan_to_num(counts - 2 * p) / np.sqrt(2 * (p * (1 - p)).sum())


@pytest.mark.parametrize("n", [20, 21, 22, 23])
def test_any_window(n):
    counts = simulated(n, 60)
    source = open_matrix(write_bed(counts), Hints(square=False))
    for row, column, height, width in np.random.default_rng(n).integers(1, 11, (20, 4)):
        source.read(row, column, out := np.empty((height, width)))
        assert np.array_equal(out, counts[row : row + height, column : column + width], equal_nan=True)


@pytest.mark.skipif(not shutil.which("plink1.9"), reason="plink1.9 is not installed")
def test_against_plink_itself():
    for options in ("--dummy 61 300 0.05 --make-bed --seed 1", "--bfile g --keep-allele-order --recode A"):
        subprocess.run(["plink1.9", *options.split(), "--memory", "700", "--out", "g"], check=True, capture_output=True)
    counts = pandas.read_csv("g.raw", sep=" ").iloc[:, 6:].to_numpy()
    open_matrix("g.bed", Hints(square=False)).read(0, 0, out := np.empty((61, 300)))
    assert np.array_equal(out, counts, equal_nan=True)

    z = standardized(counts)
    for name in ("g.bed", "g.raw"):
        assert_close(bri_cli.invert(name, strict=True, **GENOMIC).result, np.linalg.inv(z @ z.T + 0.1 * np.eye(61)))


@pytest.mark.parametrize("form", ["bed", "raw", "csv", "array"])
@pytest.mark.parametrize("method", ["auto", "cg"])
def test_the_relationship_matrix(form, method):
    counts = simulated(41, 700)
    frame = pandas.DataFrame(counts, [f"g{i}" for i in range(41)], [f"snp{j}_A" for j in range(700)])
    pedigree = pandas.DataFrame(
        {"FID": 0, "IID": frame.index, "PAT": 0, "MAT": 0, "SEX": 2, "PHENOTYPE": -9}, frame.index
    )
    pedigree.join(frame).to_csv("g.raw", sep=" ", index=False, na_rep="NA", float_format="%d")
    frame.to_csv("g.csv", float_format="%d")
    source = {"bed": write_bed(counts), "array": counts}.get(form, f"g.{form}")

    z = standardized(counts)[1:]
    found = bri_cli.diag(source, drop=[0 if form == "array" else "g0"], method=method, strict=True, **GENOMIC)
    assert_close(found.result, np.linalg.inv(z @ z.T + 0.1 * np.eye(40)).diagonal(), 1e-8)


def test_a_breeders_whole_job():
    z = standardized(counts := simulated(30, 90))
    bri("invert", write_bed(counts), "g.giv", "--kernel", "genomic", "--ridge", 0.01)
    g = z @ z.T
    rows, columns, values = np.loadtxt("g.giv").T
    expected = np.linalg.inv(g + 0.01 * g.diagonal().mean() * np.eye(30))
    assert_close(values, expected[rows.astype(int) - 1, columns.astype(int) - 1])
    assert Path("g.giv.id").read_text().split()[:2] == ["g0", "g1"]


def test_effects_and_young_animals():
    counts = simulated(50, 80)
    young = simulated(9, 80, seed=1)
    y = gaussian(50, columns=1)[:, 0]
    records = pandas.DataFrame({"id": [f"g{i}" for i in range(50)], "y": y})
    options = {"kernel": "genomic", "scale": 2, "noise": 1, "variance": True, "strict": True}
    found = bri_cli.predict(write_bed(counts), records, at=write_bed(young, "young"), effects="e.csv", **options)

    z = standardized(np.vstack([counts, young]), counts)
    expected = textbook(2 * z @ z.T, np.arange(50), y, np.ones((50, 1)), np.ones(50), np.ones((59, 1)))[0][50:]
    assert_close(found.result, expected)
    effects = pandas.read_csv("e.csv", index_col=0).effect
    assert list(effects.index[:2]) == ["snp0", "snp1"]
    assert_close(np.nan_to_num(young - np.nanmean(counts, axis=0)) @ effects.to_numpy(), expected[:, 1])

    with pytest.raises(InputError, match=r"another allele.*--a1-allele g\.bim 5 2"):
        bri_cli.predict("g.bed", records, at=write_bed(young, "young", first="T"), **options)


@pytest.mark.parametrize("fault", ["short", "long", "no .bim", "a marker less", "an animal less", "an animal more"])
def test_files_that_do_not_fit(fault):
    bed = Path(write_bed(simulated(22, 100)))
    fam, bim = (Path(name).read_text().splitlines(True) for name in ("g.fam", "g.bim"))
    bed.write_bytes({"short": bed.read_bytes()[:-1], "long": bed.read_bytes() + b"\0"}.get(fault, bed.read_bytes()))
    Path("g.fam").write_text(
        "".join({"an animal less": fam[1:], "an animal more": [*fam, "0 x 0 0 2 -9\n"]}.get(fault, fam))
    )
    Path("g.bim").write_text("".join(bim[1:] if fault == "a marker less" else bim))
    if fault == "no .bim":
        Path("g.bim").unlink()
    with pytest.raises(InputError, match=r"g\.bed.*g\.(fam|bim)"):
        bri_cli.diag("g.bed", **GENOMIC)


def test_other_ways_of_taking_genotypes_point_to_the_right_one(caplog):
    counts = simulated(20, 20)
    with pytest.raises(InputError, match="--kernel genomic"):
        bri_cli.diag(write_bed(counts))
    with pytest.raises(InputError, match="missing"):
        bri_cli.diag("g.bed", kernel="linear")
    assert "--kernel genomic" in caplog.text
    with pytest.raises(InputError, match="-1 at row"):
        bri_cli.diag(counts - 1, **GENOMIC)


def test_cg_never_forms_the_entries():
    """As doubles, the genotypes would take 150 MiB and their matrix 12 GiB."""
    counts = np.tile(simulated(4000, 500), (10, 1))
    y = gaussian(40_000, columns=1)[:, 0]
    options = "--kernel", "genomic", "--shift", 1, "--method", "cg", "--match", "position"
    peak, found = measured(
        "solve", write_bed(counts), save("y.npy", y), "x.npy", *options, "--memory", f"{140 + WINE + MKL}M"
    )
    z = standardized(counts)
    x = np.load("x.npy")
    assert_close(z @ (z.T @ x) + x, y, 1e-8)
    assert peak <= found["memory_bound_bytes"] and not found["warnings"]
