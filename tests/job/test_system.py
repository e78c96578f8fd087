"""Disks, locks, limits and folders, as clusters have them."""

import errno
import gc
import os
import shutil
import subprocess
import threading
from pathlib import Path

import h5py
import numpy as np
import pytest
from support import BRI, MIB, WINDOWS, WINE, assert_close, bri, gaussian, listing, load, posix_only, report, save, spd
from threadpoolctl import threadpool_info, threadpool_limits

import bri_cli
from bri_cli import InputError, ResourceError
from bri_cli.methods.common.engine import Engine
from bri_cli.system import machine
from bri_cli.system.locks import Busy, Lock

if not WINDOWS:
    import fcntl
    import resource

FORMATS = "h5", "npy", "csv", "mat", "mtx", "giv"
# The real command, on a disk that seemed to have room.
HOPEFUL = "import bri_cli.job.disk as disk; disk.require_disk = print; from bri_cli.cli.main import main; main()"


def on_a_small_disk(size, script):
    """Runs a shell script where the folder `small` is a file system of its own, which nobody else sees."""
    if WINDOWS:
        pytest.skip("Windows lacks mounts that a user can make")
    os.makedirs("small", exist_ok=True)
    mount = ["unshare", "--map-root-user", "--mount", "sh", "-c"]
    line = f"mount -t tmpfs -o size={size} none small"
    if subprocess.run(["sh", "-c", '"$@"', "sh", *mount, line], capture_output=True).returncode:
        pytest.skip("a file system cannot be mounted here")
    return subprocess.run([*mount, f"{line} && {script}"], capture_output=True, text=True)


@pytest.mark.sampled(3)
@pytest.mark.parametrize("ending", FORMATS)
def test_a_disk_that_fills(ending):
    save("in.npy", a := spd(600))
    size = "2m" if ending in ("h5", "npy") else "4m"  # the others fill it while they are exported
    command = f"invert in.npy small/out.{ending} --scratch scratch --quiet"
    done = on_a_small_disk(
        size,
        f"{Path(BRI).with_name('python')} -c '{HOPEFUL}' {command} >/dev/null; echo $?; ls small; "
        f"mount -o remount,size=40m small && {BRI} {command} && ls -A small && cp small/out.{ending} .",
    )
    assert done.stdout.split() == ["4", f"out.{ending}"], done.stderr
    assert "the disk is full" in done.stderr
    assert_close(bri_cli.invert(f"out.{ending}").result, a)


@pytest.mark.sampled(3)
@pytest.mark.parametrize("ending", FORMATS)
@posix_only("ulimit")
def test_a_limit_on_file_size(ending):
    def limit():
        resource.setrlimit(
            resource.RLIMIT_FSIZE,
            (330_000, 330_000) if ending not in ("h5", "npy", "mat") else (321_000 - 1000 * (ending == "npy"),) * 2,
        )

    save("in.npy", spd(200))
    assert (
        "disk is full"
        in bri(
            "invert", "in.npy", f"out.{ending}", status=4, preexec_fn=limit, env=os.environ | {"BRI_TILE": "50"}
        ).stderr
    )
    assert not os.path.exists(f"out.{ending}")


def test_factor_into_a_mount_point():
    save("in.npy", a := gaussian(30))
    done = on_a_small_disk(
        "9m",
        f"{BRI} factor in.npy small && {BRI} factor in.npy small --force --shift 1 && "
        f"{BRI} invert small out.npy && ls -A small",
    )
    assert len(done.stdout.split()) == 2, done.stderr
    assert_close(np.load("out.npy"), np.linalg.inv(a + np.eye(30)))


def test_factor_keeps_an_existing_folder_and_a_users_files():
    os.mkdir("f", 0o750)
    before = os.stat("f")
    bri_cli.factor(a := gaussian(9), "f", scratch="f")
    assert os.path.samestat(before, os.stat("f")) and len(listing("f")) == 2
    assert_close(bri_cli.invert("f").result, np.linalg.inv(a))
    os.mkdir("mine"), Path("mine/factors.json").write_text('{"version": 1}')
    with pytest.raises(InputError, match="not just a factor folder"):
        bri_cli.factor(a, "mine", force=True)
    assert (listing("mine"), Path("mine/factors.json").read_text()) == (["factors.json"], '{"version": 1}')


def test_the_refusal_to_replace_hdf5_says_what_it_holds():
    save("project.h5", np.ones(3), "measurements")
    with pytest.raises(InputError, match="'measurements'"):
        bri_cli.invert(spd(3), "project.h5")


def failing(code):
    def fail(*_):
        raise OSError(code, "refused")

    return fail


@pytest.mark.parametrize("links", [True, False])
@pytest.mark.parametrize("code", [524, errno.ENOLCK, errno.EINVAL])
@posix_only("flock")
def test_a_file_system_without_locks(code, links, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", failing(code))
    if not links:
        monkeypatch.setattr(os, "symlink", failing(errno.EOPNOTSUPP))
    lock = Lock("held")
    with pytest.raises(Busy):
        Lock("held")
    lock.release()
    bri_cli.invert(save("in.npy", a := spd(9)), "out.h5")
    assert_close(load("out.h5"), np.linalg.inv(a))
    assert listing() == ["held", "in.npy", "out.h5"]


@posix_only("flock")
def test_locks_on_smb(monkeypatch):
    """There a lock bars every other descriptor of the file, and a lock that is taken answers EACCES."""
    opened, hdf5_file = [], h5py.File
    monkeypatch.setattr(
        h5py, "File", lambda file, *args, **options: opened.append(file) or hdf5_file(file, *args, **options)
    )
    bri_cli.invert(spd(9), "out.h5")
    assert opened and not [file for file in opened if "partial" in str(file)]
    monkeypatch.setattr(fcntl, "flock", failing(errno.EACCES))
    with pytest.raises(InputError, match="another bri job"):
        bri_cli.invert(spd(9), "other.h5")


@pytest.mark.parametrize("name", ["OMP_NUM_THREADS", "SLURM_CPUS_PER_TASK"])
def test_the_batch_systems_cores(name, monkeypatch):
    monkeypatch.setenv(name, "1")
    assert bri_cli.diag(spd(900)).threads == 1
    assert bri_cli.diag(spd(900), threads=3).threads == 3


def test_memory_high(monkeypatch):
    os.makedirs("cgroup/job"), Path("membership").write_text("0::/job\n")
    Path("cgroup/job/memory.max").write_text("max\n"), Path("cgroup/memory.high").write_text(f"{700 * MIB}\n")
    monkeypatch.setattr(machine, "_CGROUPS", "cgroup"), monkeypatch.setattr(machine, "_MEMBERSHIP", "membership")
    assert machine.available_memory() == 700 * MIB


@pytest.mark.parametrize(("mib", "status"), [(150, 4), (700, 0)])
@pytest.mark.parametrize("method", ["auto", "cg"])
@posix_only("ulimit")
def test_a_limit_on_address_space(mib, status, method):
    def limit():
        resource.setrlimit(resource.RLIMIT_AS, (mib * MIB, mib * MIB))

    command = (
        "solve",
        save("in.npy", spd(1100)),
        save("y.npy", np.ones(1100)),
        "out.npy",
        "--threads",
        16,
        "--method",
        method,
    )
    assert ("ulimit" in bri(*command, status=status, preexec_fn=limit, timeout=100).stderr) == bool(status)


def test_the_file_that_changed_is_blamed(monkeypatch):
    run = Engine.run
    monkeypatch.setattr(Engine, "run", lambda *args: (run(*args), np.save("y.npy", np.random.default_rng().random(9))))
    with pytest.raises(InputError, match=r"^y\.npy changed"):
        bri_cli.solve(save("in.npy", spd(9)), save("y.npy", np.ones(9)))


def test_memcheck_names_no_output():
    assert "inverse.h5" not in bri("memcheck", "--m", 50).stderr


def test_concurrent_calls_leave_blas_as_it_was():
    with threadpool_limits(2, user_api="blas"):
        callers = [threading.Thread(target=bri_cli.invert, args=(spd(100 * n),)) for n in (1, 5, 3)]
        [caller.start() for caller in callers], [caller.join() for caller in callers]
        assert {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"} == {2}


def test_peak_rss_is_the_jobs_own():
    np.ones(40 * MIB).sum()
    assert bri_cli.invert(spd(50)).peak_rss_bytes < machine.rss() + 100 * MIB


def test_a_refusal_for_disk_names_cg(monkeypatch):
    usage = shutil.disk_usage(".")
    monkeypatch.setattr("shutil.disk_usage", lambda _: usage._replace(free=100_000))
    with pytest.raises(ResourceError, match="--method cg"):
        bri_cli.solve(spd(300), np.ones(300))
    assert bri_cli.solve(spd(300), np.ones(300), "out.npy", method="cg").residual < 1e-10


@pytest.mark.sampled(2)
@pytest.mark.parametrize(
    ("make", "memory"), [(gaussian, f"{110 + WINE}M"), (gaussian, "400M"), (spd, f"{110 + WINE}M")]
)
def test_planned_traffic_is_near_the_real(make, memory, monkeypatch):
    monkeypatch.setenv("BRI_DROP_CACHE", "1")
    command = "invert", save("in.npy", make(2600)), "out.npy", "--memory", memory, "--threads", 2
    planned, moved = report(*command, "--dry-run")["traffic_bytes"], report(*command)["traffic_bytes"]
    if moved is None:
        pytest.skip("this system lacks counters of what a process reads and writes")
    assert planned == pytest.approx(moved, 0.25)


@pytest.mark.parametrize("options", [{}, {"method": "lu"}, {"method": "cg"}, {"method": "bri"}, {"pseudo": True}])
def test_a_finished_call_has_closed_its_input(options):
    gc.disable()
    try:
        bri_cli.invert(save("in.h5", spd(9)), "out.h5", **options)
        h5py.File("in.h5", "w").close()  # refused while it is open
    finally:
        gc.enable()
    assert os.path.getsize("in.h5") < 9 * 9 * 8 + 800


@pytest.mark.parametrize("options", [{}, {"method": "cg"}, {"keep": [99]}])
def test_a_failed_call_has_closed_its_input(options):
    with pytest.raises(bri_cli.BriError) as caught:
        bri_cli.invert(save("in.h5", np.ones((9, 9))), "out.h5", **options)
    h5py.File("in.h5", "w").close()  # refused while it is open
    assert caught.value.status in (2, 3)


def test_an_old_cgroup_and_what_others_hold_in_it(monkeypatch):
    files = {"cpuacct,cpu/job/cpu.cfs_quota_us": 100000, "cpuacct,cpu/job/cpu.cfs_period_us": 100000}
    files |= {"memory/job/memory.limit_in_bytes": 900 * MIB, "memory/job/memory.stat": f"total_rss {700 * MIB}"}
    for name, value in files.items():
        (path := Path("cgroup", name)).parent.mkdir(parents=True, exist_ok=True), path.write_text(f"{value}\n")
    Path("membership").write_text("4:cpu,cpuacct:/job\n3:memory:/job\n")
    monkeypatch.setattr(machine, "_CGROUPS", "cgroup"), monkeypatch.setattr(machine, "_MEMBERSHIP", "membership")
    monkeypatch.setattr(machine, "rss", lambda: 100 * MIB)
    assert (machine.cores(), machine.available_memory()) == (1, 300 * MIB)
