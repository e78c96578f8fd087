"""One writer for each format and dialect: another library where there is one, else from its specification."""

import gzip
import struct
import sys
from importlib import import_module
from pathlib import Path

import h5py
import numpy as np
import scipy.io
import scipy.sparse

WRITERS = {}


def writer(*kinds):
    """`kinds` are the matrices that the format can hold. A writer returns a path, and perhaps options."""

    def register(function):
        WRITERS[function.__name__] = function, kinds or ("general", "complex", "symmetric")
        return function

    return register


def hdf5(a, path="in.h5", banner=b"", attrs=(), **options):
    with h5py.File(path, "w", userblock_size=512 if banner else 0) as file:
        file.create_dataset("deep/group/a", data=a, **options).attrs.update(attrs)
        file["scalar"], file["one"] = 3.0, [[1.0]]
    with open(path, "r+b") as stream:
        stream.write(banner)
    return path


def pairs(a, names):
    return np.ascontiguousarray(a).view([(name, float) for name in names]) if a.dtype.kind == "c" else a


def gzipped(path):
    Path(path + ".gz").write_bytes(gzip.compress(Path(path).read_bytes(), 1))
    return path + ".gz"


def ids(path, m):
    Path(path).write_text("".join(f"fam{i // 2}\tid{i}\n" for i in range(m)))


@writer()
def npy(a):
    np.save("in.npy", a)
    return Path("in.npy").rename("IN.DAT")


@writer()
def npy_fortran_big_endian(a):
    np.save("in.npy", np.asfortranarray(a.astype(a.dtype.newbyteorder(">"))))
    return "in.npy"


@writer()
def npz_stored(a):
    np.savez("in.npz", a=a, n=3, junk=np.array([{}], object))
    return "in.npz"


@writer()
def npz_deflated(a):
    np.savez_compressed("in.npz", a=np.asfortranarray(a))
    return "in.npz"


@writer()
def hdf5_contiguous(a):
    return hdf5(a, banner=b"any user block")


@writer()
def hdf5_row_chunks(a):
    return hdf5(a, chunks=(1, len(a)), compression="gzip", compression_opts=1)


@writer()
def hdf5_column_chunks(a):
    return hdf5(a, chunks=(len(a), 1), compression="lzf", shuffle=True)


@writer()
def hdf5_small_chunks(a):
    return hdf5(a, chunks=(7, 11))


@writer()
def hdf5_plugin(a):
    import hdf5plugin

    return hdf5(a, **hdf5plugin.Zstd())


@writer()
def hdf5_silent_transpose(a):
    return hdf5(a.T), {"transposed": True}


@writer()
def matlab73(a):
    attrs = {"MATLAB_class": np.bytes_("double")}
    return hdf5(pairs(a.T, ["real", "imag"]), "in.mat", b"MATLAB 7.3 MAT-file", attrs, chunks=True)


@writer()
def jld2(a):
    return hdf5(pairs(a.T, ["re", "im"]), "in.jld2", b"HDF5-based Julia Data Format, version 0.1.1")


@writer("general")
def netcdf4(a):
    import netCDF4

    with netCDF4.Dataset("in.nc", "w") as file:
        file.createDimension("x", len(a))
        variable = file.createVariable("a", "i4", ("x", "x"), zlib=True)
        variable.scale_factor, variable.add_offset = 2.0**-10, 5.0
        variable[:] = a
    return "in.nc"


@writer()
def pandas_fixed(a):
    import pandas

    pandas.DataFrame(a).to_hdf("in.h5", key="frame")
    return "in.h5"


@writer()
def pytables(a):
    import tables

    with tables.open_file("in.h5", "w") as file:
        file.create_carray("/", "a", obj=a, filters=tables.Filters(1, "blosc"))
    return "in.h5"


@writer()
def zarr_array(a):
    import zarr

    zarr.create_array("in.zarr", data=a, chunks=(len(a) // 8 + 1, len(a) // 9 + 1))
    return "in.zarr"


@writer()
def zarr2_group(a):
    import zarr

    group = zarr.open_group("in.zarr", mode="w", zarr_format=2)
    group.create_array("g/a", shape=a.shape, dtype=a.dtype, chunks=(len(a), 3))[...] = a
    return "in.zarr"


@writer()
def matlab5(a):
    scipy.io.savemat("in.mat", {"note": "text", "a": a, "n": 3, "s": {"x": 1}})
    return "in.mat"


@writer()
def matlab5_compressed(a):
    scipy.io.savemat("in.mat", {"a_long_name": a}, do_compression=True)
    return "in.mat"


@writer()
def matlab5_sparse(a):
    scipy.io.savemat("in.mat", {"a": scipy.sparse.csc_array(a)}, do_compression=True)
    return "in.mat"


@writer("general")
def matlab5_big_endian(a):
    def element(kind, data):
        return struct.pack(">II", kind, len(data)) + data + bytes(-len(data) % 8)

    head = element(6, struct.pack(">II", 6, 0)) + element(5, struct.pack(">ii", *a.shape)) + element(1, b"a")
    body = element(14, head + element(9, a.T.astype(">f8").tobytes()))
    Path("in.mat").write_bytes(b"MATLAB 5.0 MAT-file".ljust(124) + b"\x01\x00MI" + body)
    return "in.mat"


def symmetry(a):
    mirrors = {"symmetric": a.T, "skew-symmetric": -a.T, "hermitian": a.conj().T}
    return next((name for name, mirror in mirrors.items() if np.array_equal(a, mirror)), "general")


@writer("general", "complex", "symmetric", "skew", "hermitian")
def market_array(a):
    scipy.io.mmwrite("in.mtx", a, symmetry=symmetry(a))
    return "in.mtx"


@writer("general", "complex", "symmetric", "skew", "hermitian")
def market_coordinate(a):
    scipy.io.mmwrite("in.mtx", scipy.sparse.coo_array(a), symmetry=symmetry(a))
    return gzipped("in.mtx")


@writer("symmetric")
def gcta(a):
    a[np.tril_indices(len(a))].astype("<f4").tofile("in.grm.bin")
    ids("in.grm.id", len(a))
    return "in.grm.bin"


@writer("symmetric")
def plink_triangle(a):
    with open("in.rel", "w") as stream:
        stream.writelines("\t".join(map(str, row[: i + 1].tolist())) + "\n" for i, row in enumerate(a))
    ids("in.rel.id", len(a))
    return gzipped("in.rel")


@writer("symmetric")
def plink_square0(a):
    np.savetxt("in.rel", np.tril(a), "%.17g", "\t")
    return "in.rel"


@writer("symmetric")
def plink_binary_square(a):
    a.tofile("in.rel.bin")
    ids("in.rel.id", len(a))
    return "in.rel.bin"


@writer("symmetric")
def plink_binary_square0(a):
    np.tril(a).astype("<f4").tofile("in.rel.bin")
    ids("in.rel.id", len(a))
    return "in.rel.bin"


@writer("general")
def raw(a):
    a.astype(">f4").tofile("in.bin")
    return "in.bin", {"raw_dtype": ">f4"}


@writer()
def text(a):
    np.savetxt("in.txt", a, header="a comment")
    return "in.txt"


@writer("general")
def csv_labelled(a):
    import pandas

    pandas.DataFrame(a).to_csv("in.csv")
    return gzipped("in.csv")


@writer("general")
def fits_image(a):
    from astropy.io import fits

    fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(a, name="COV")]).writeto("in.fits")
    with open("in.fits", "r+b") as stream:  # without the padding, so that any cut reaches the numbers
        stream.truncate(2 * 2880 + a.nbytes)
    return "in.fits"


@writer("general")
def fits_scaled(a):
    from astropy.io import fits

    image = fits.PrimaryHDU(a.copy())
    image.scale("int16", bscale=2**-10, bzero=0.5)
    image.writeto("in.fits")
    with open("in.fits", "r+b") as stream:
        stream.truncate(2880 + 2 * a.size)
    return "in.fits"


def frame(a):
    import pandas

    names = [f"s{i}" for i in range(len(a))]
    return pandas.DataFrame(a, names, names)


@writer("general")
def parquet(a):
    frame(a).to_parquet("in.parquet", row_group_size=70)
    return "in.parquet"


@writer("general")
def excel(a):
    frame(a).to_excel("in.xlsx")
    return "in.xlsx"


@writer("general", "complex")
def rds(a):
    def strings(*words):
        return b"".join(struct.pack(">2i", 0x40009, len(word)) + word.encode() for word in words)

    def attribute(name, value):
        return struct.pack(">2i", 0x402, 1) + strings(name) + value

    names = struct.pack(">2i", 16, len(a)) + strings(*frame(a).index)
    data = b"X\n" + struct.pack(">5i", 2, 0x40200, 0x20300, 0x20F if a.dtype.kind == "c" else 0x20E, a.size)
    data += a.T.astype(a.dtype.newbyteorder(">")).tobytes() + attribute("dim", struct.pack(">4i", 13, 2, *a.shape))
    data += attribute("dimnames", struct.pack(">2i", 19, 2) + 2 * names) + struct.pack(">i", 254)
    Path("in.rds").write_bytes(gzip.compress(data, 1))
    return "in.rds"


def sparse_npz(layout):
    def write(a):
        scipy.sparse.save_npz("in.npz", scipy.sparse.csr_array(a).asformat(layout))
        return "in.npz"

    write.__name__ = f"sparse_{layout}"
    writer("general", "complex")(write)


for layout in ("csr", "csc", "coo"):
    sparse_npz(layout)


@writer("general")
def netcdf3(a):
    with scipy.io.netcdf_file("in.nc", "w", version=2) as file:
        file.createDimension("n", len(a))
        file.createVariable("M", "d", ("n", "n"))[:] = a
    return "in.nc"


@writer("general")
def netcdf3_records(a):
    import netCDF4

    with netCDF4.Dataset("in.nc", "w", format="NETCDF3_64BIT_DATA") as file:
        file.createDimension("row", None), file.createDimension("column", len(a))
        file.createVariable("row", "i2", ("row",))[:] = np.arange(len(a))
        file.createVariable("M", "f4", ("row", "column"))[:] = a
    return "in.nc"


@writer("general")
def octave_sparse(a):
    lines = [f"{i + 1} {j + 1} {a[i, j]}\n" for j, i in zip(*np.nonzero(a.T))]
    head = f"# Created by Octave\n# name: a\n# type: sparse matrix\n# nnz: {len(lines)}\n"
    head += f"# rows: {len(a)}\n# columns: {len(a)}\n"
    Path("in.txt").write_text(head + "".join(lines))
    return "in.txt"


@writer("symmetric")
def gcta_list(a):
    Path("in.grm").write_text("".join(f"{i + 1}\t{j + 1}\t500\t{a[i, j]}\n" for i, j in zip(*np.tril_indices(len(a)))))
    ids("in.grm.id", len(a))
    return gzipped("in.grm")


@writer("general")
def list_by_id(a):
    Path("in.csv").write_text("from,to,weight\n" + "".join(f"s{i},s{j},{x}\n" for (i, j), x in np.ndenumerate(a)))
    return gzipped("in.csv")


@writer("general")
def order_then_entries(a):
    np.savetxt("in.cov", a.ravel(), header=str(len(a)), comments="")
    return "in.cov"


@writer("symmetric")
def ragged_upper(a):
    Path("in.txt").write_text("".join(" ".join(map(str, row[i:])) + "\n" for i, row in enumerate(a)))
    return gzipped("in.txt"), {"symmetric": "upper"}


@writer("symmetric")
def packed_vector(a):
    np.save("in.npy", a[np.tril_indices(len(a))])
    return "in.npy", {"symmetric": "lower"}


def packed_text(ending):
    def write(a):
        import pandas

        if ending != "zst":
            pandas.DataFrame(a).to_csv(f"in.csv.{ending}", header=False, index=False)
        else:
            zstd = import_module("backports.zstd" if sys.version_info < (3, 14) else "compression.zstd")
            Path("in.csv.zst").write_bytes(zstd.compress(frame(a).to_csv().encode()))
        return f"in.csv.{ending}"

    write.__name__ = f"text_{ending}"
    writer("general")(write)


for ending in ("bz2", "xz", "zst", "zip"):
    packed_text(ending)


def write(name, a):
    made = WRITERS[name][0](a)
    return made if isinstance(made, tuple) else (made, {})


def example(kind, m):
    """Multiples of 2⁻¹⁰, which every format holds exactly."""
    real, imaginary = np.random.default_rng(m).integers(-4000, 4000, (2, m, m)) / 1024
    a = real + 1j * imaginary if kind in ("complex", "hermitian") else real
    return {"symmetric": a + a.T, "skew": a - a.T, "hermitian": a + a.conj().T}.get(kind, a)
