"""Measured memory and disk never exceed the plan, nor the plan its bound."""

import os
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
import zarr
from support import ALLOWANCE, WINDOWS, WINE, bri, gaussian, listing, measured, report, save, spd
from writers import example, write

import bri_cli
from bri_cli import InputError, ResourceError
from bri_cli.methods.common.tiling import Choice
from bri_cli.runtime import meter
from bri_cli.runtime.memory import Footprint, block_bound
from bri_cli.runtime.store import tiles
from bri_cli.runtime.store.state import disk_usage
from bri_cli.system import machine
from bri_cli.units import parse_size


@pytest.mark.parametrize("seed", range(30))
def test_the_layout_fits_the_bound(seed):
    rng = np.random.default_rng(seed)
    m = int(10 ** rng.uniform(0, 4.6))
    k, itemsize, threads = (
        int(rng.integers(1, min(m, 200) + 1)),
        int(rng.choice([4, 8, 16])),
        int(2 ** rng.integers(8)),
    )
    footprint, bound = Footprint(m, itemsize), block_bound(m, k, itemsize)
    layout = Choice(footprint, threads).best(bound)
    assert footprint.peak(layout.tile, layout.threads, layout.capacity) == layout.peak <= bound
    assert 1 <= layout.threads <= threads


@pytest.mark.parametrize("m", [8000, 20000, 40000])
def test_a_factor_folder_is_planned_for_any_later_k(m):
    plan = bri_cli.factor(np.broadcast_to(-1.0, (m, m)), "factors", dry_run=True, threads=1).details
    assert Footprint(m, 8).peak(plan["tile"], 1) <= block_bound(m, m, 8)


def test_sizes():
    assert [parse_size(text) for text in ("512M", "2GiB", "1.5g", "64 kb", 100)] == [
        2**29,
        2**31,
        3 * 2**29,
        2**16,
        100,
    ]
    for text in ("", "lots", "-1G", "0", "1X"):
        with pytest.raises(InputError):
            parse_size(text)


@pytest.mark.sampled(3)
@pytest.mark.parametrize(
    "command",
    [
        "invert in.h5 out.h5 --k 16",
        "invert in.npy out.npy --k 3 --threads 1",
        f"invert in.npy out.h5 --memory {100 + WINE}M --threads 8",
        "invert in.h5 out.mat --k 8 --dtype complex64",
        "invert points.npy out.h5 --k 8 --kernel rbf --sigma 1 --shift 0.1",
        f"block in.h5 --k 1 --row 0 --col 0 -o out.h5 --memory {110 + WINE}M",
        "diag in.h5 --k 2 --blocks -o out.h5",
        "solve in.h5 in.npy out.h5 --k 30",
        "invert in.h5 out.h5 --k 2 --method bri",
        "block in.h5 --k 3 --row 0 --col 1 -o out.h5 --method bri-paper",
    ],
)
def test_measured_memory(command):
    save("in.h5", a := gaussian(2000) + 100 * np.eye(2000) * ("paper" not in command))
    save("in.npy", np.asfortranarray(a))
    save("points.npy", a[:, :4])
    plan = report(*command.split(), "--dry-run")
    assert listing() == ["in.h5", "in.npy", "points.npy"]
    peak, found = measured(*command.split())
    blocks = found["k"] + 4 if "bri" in command else 6
    assert peak <= plan["memory_bytes"] <= found["memory_bound_bytes"] <= blocks * found["b"] ** 2 * 8 + ALLOWANCE
    assert found["peak_rss_bytes"] == pytest.approx(peak, rel=0.03)
    assert max(os.path.getsize(name) for name in listing() if name.startswith("out")) <= plan["output_bytes"]


@pytest.mark.sampled(2)
@pytest.mark.parametrize(
    "name", ["hdf5_small_chunks", "npz_deflated", "zarr_array", "matlab5_compressed", "market_coordinate", "text"]
)
def test_streamed_formats_stay_within_the_plan(name):
    path, _ = write(name, example("general", 1200 if name == "market_coordinate" else 1500))
    peak, found = measured("diag", path, "-o", "out.h5", "--k", 16)
    plan = report("diag", path, "--k", 16, "--dry-run")
    assert peak <= plan["memory_bytes"] <= plan["memory_bound_bytes"] and peak <= found["memory_bound_bytes"]
    assert WINDOWS or plan["memory_bytes"] <= found["memory_bound_bytes"]  # under Wine the bound varies by the run


def test_the_default_chunks_of_netcdf_fit_in_the_bound():
    path, _ = write("netcdf4", a := example("general", 2000))
    bound = ("--k", 16, *("--memory", ALLOWANCE) * WINDOWS)  # Wine's libraries take the room of a chunk
    peak, found = measured("diag", path, "-o", "out.npy", *bound)
    assert peak <= report("diag", path, *bound, "--dry-run")["memory_bytes"] <= found["memory_bound_bytes"]
    assert np.allclose(np.load("out.npy"), np.linalg.inv(a).diagonal(), rtol=0, atol=1e-9)


def test_a_decoder_leaves_nothing_behind():
    zarr.create_array("in.zarr", data=gaussian(2250), chunks=(750, 750))
    peak, _ = measured("diag", "in.zarr", "-o", "out.npy")
    assert peak <= report("diag", "in.zarr", "--dry-run")["memory_bytes"]


@pytest.mark.sampled(3)
@pytest.mark.parametrize(("make", "method"), [(gaussian, "lu"), (spd, "cholesky")])
@pytest.mark.parametrize(("job", "threads"), [("invert", 3), ("diag", 1), ("diag", 3), ("solve", 3)])
def test_measured_scratch(job, make, method, threads, tile, monkeypatch):
    tile(190)
    # With few tiles a side, those in progress hide what Cholesky saves.
    a, write_tile, used = make(2280 if job == "invert" else 1500), tiles.write, []

    def watching(*args):
        write_tile(*args)
        used.append(disk_usage("scratch"))

    monkeypatch.setattr(tiles, "write", watching)
    args, options = [a] * (1 + (job == "solve")), {"method": method, "threads": threads, "scratch": "scratch"}
    plan = getattr(bri_cli, job)(*args, **options, dry_run=True).details
    getattr(bri_cli, job)(*args, **options)
    assert max(used) <= plan["scratch_bytes"]
    assert job != "invert" or max(used) < a.nbytes * (1 if method == "cholesky" else 1.8)


@pytest.mark.parametrize("job", ["invert", "diag", "solve"])
@pytest.mark.parametrize(("make", "method"), [(gaussian, "lu"), (spd, "cholesky")])
def test_measured_scratch_with_tiles_in_memory(job, make, method, tile, resident, monkeypatch):
    tile(64)
    resident(40)
    a, write_tile, used = make(640), tiles.write, []

    def watching(*args):
        write_tile(*args)
        used.append(disk_usage("scratch"))

    monkeypatch.setattr(tiles, "write", watching)
    args = [a, a[0]] if job == "solve" else [a]
    options = {"method": method, "threads": 1, "scratch": "scratch"}
    planned = getattr(bri_cli, job)(*args, **options, dry_run=True).details["scratch_bytes"]
    getattr(bri_cli, job)(*args, **options)
    assert max(used) <= planned


@pytest.mark.parametrize(("method", "share"), [("lu", 1), ("cholesky", 0.5)])
def test_the_planned_scratch_is_little_more_than_the_factors(method, share, monkeypatch):
    m = 90_000
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1 << 40))
    plan = bri_cli.diag(np.broadcast_to(1.0, (m, m)), "out.npy", memory="1G", method=method, dry_run=True)
    assert 1 <= plan.scratch_bytes / (share * 8 * m * m) <= 1.25


def planned_traffic(megabytes, gigabytes, monkeypatch):
    """Of a Cholesky solve whose factors take 42 GiB."""
    m = 105_569
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=gigabytes << 30))
    monkeypatch.setattr(machine, "available_memory", lambda *_: 64 << 30)
    monkeypatch.setattr(meter, "multiply_rate", lambda *_: 9e10)
    options = {"memory": f"{megabytes}M", "method": "cholesky", "threads": 2, "dry_run": True}
    plan = bri_cli.solve(np.broadcast_to(1.0, (m, m)), np.ones(m), "out.npy", **options)
    assert plan.scratch_bytes <= gigabytes << 30
    return plan.traffic_bytes


def test_more_memory_or_more_disk_never_gives_a_worse_plan(monkeypatch):
    traffic = np.array(
        [[planned_traffic(memory, disk, monkeypatch) for memory in (1000, 2000, 4000, 16000)] for disk in (45, 70, 900)]
    )
    assert (np.diff(traffic, axis=0) <= 0).all() and (np.diff(traffic, axis=1) <= 0).all(), traffic >> 30


def test_too_little_memory_names_an_amount_that_works():
    save("in.npy", gaussian(300))
    message = bri("invert", "in.npy", "out.h5", "--memory", "20M", status=4).stderr
    amount = message.split("--memory ")[1].split()[0]
    assert listing() == ["in.npy"]
    assert measured("invert", "in.npy", "out.h5", "--memory", amount)[0] <= parse_size(amount)


def test_too_little_disk_is_found_before_the_work():
    with pytest.raises(ResourceError, match=r"needs .* TiB of disk"):
        bri_cli.invert(np.broadcast_to(1.0, (1_900_000,) * 2), "out.h5", memory="4G", threads=1)
    assert listing() == []
