"""What a user would otherwise run: peers.py NAME IN.h5 OUT.h5. `peers.py rate` prints GFLOP/s."""

import sys
import time

import numpy as np


def with_numpy(dataset):
    return np.linalg.inv(dataset[...])


def with_scipy(dataset):
    import scipy.linalg

    return scipy.linalg.inv(dataset[...])


def with_lapack(dataset):
    """In place. LAPACK sees the transpose, and the transpose of its inverse is the inverse."""
    from scipy.linalg import lapack

    lu, pivots, _ = lapack.dgetrf(dataset[...].T, overwrite_a=True)
    work, _ = lapack.dgetri_lwork(len(lu))
    return lapack.dgetri(lu, pivots, lwork=int(work), overwrite_lu=True)[0].T


def with_potri(dataset):
    """In place, and then mirrored a strip at a time."""
    from scipy.linalg import lapack

    factor, _ = lapack.dpotrf(dataset[...].T, lower=True, overwrite_a=True, clean=False)
    inverse = lapack.dpotri(factor, lower=True, overwrite_c=True)[0].T
    for first in range(0, len(inverse), 256):
        rows = slice(first, first + 256)
        inverse[rows, rows] = np.triu(inverse[rows, rows]) + np.triu(inverse[rows, rows], 1).T
        inverse[first + 256 :, rows] = inverse[rows, first + 256 :].T
    return inverse


def with_solve(dataset):
    return np.linalg.solve(dataset[...], np.load("rhs.npy"))


def krige(backend):
    """From wells.npy and level.npy onto grid.npy, with variances. A quarter of the grid at a time, so that it fits.

    PyKrige would invert the same matrix for each quarter. It is spared that, as it would be with more memory.
    """
    import scipy.linalg
    from pykrige.ok import OrdinaryKriging

    inverses, invert = [], scipy.linalg.inv

    def once(a):
        if not inverses:
            inverses.append(invert(a))
        return inverses[0]

    scipy.linalg.inv = once
    model = OrdinaryKriging(*np.load("wells.npy").T, np.load("level.npy"), "exponential", [1.1, 60, 0.1])
    parts = np.array_split(np.load("grid.npy"), 4 if backend == "vectorized" else 1)
    np.save("theirs.npy", np.hstack([np.array(model.execute("points", *x.T, backend=backend)) for x in parts]).T)


def solve_mesh(name):
    import scipy.sparse

    matrix = scipy.sparse.load_npz("mesh.npz").tocsc()
    if name == "splu":
        from scipy.sparse.linalg import splu

        solve = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}).solve
    else:
        from sksparse import cholmod

        solve = cholmod.cho_factor(matrix).solve if hasattr(cholmod, "cho_factor") else cholmod.cholesky(matrix)
    np.save("out.npy", solve(np.load("rhs.npy")))


def decoded_markers(bed, animals):
    """Z, a block of animals at a time."""
    copies = np.array([2, np.nan, 1, 0])[np.arange(256)[:, None] >> np.array([0, 2, 4, 6]) & 3]
    counts = np.array([np.bincount(row, minlength=256) for row in bed])
    means = counts @ np.nansum(copies, axis=1) / (counts @ np.isfinite(copies).sum(axis=1))
    factor = (means * (1 - means / 2)).sum() ** -0.5
    for first in range(0, bed.shape[1], animals // 4):
        z = copies[bed[:, first : first + animals // 4]].reshape(len(bed), -1)
        z -= means[:, None]
        z *= factor
        z[np.isnan(z)] = 0
        yield z.T


def markers(check):
    """Decode herd.bed and form ZᵀZ; or print the residual of x.npy."""
    bed = np.fromfile("herd.bed", np.uint8, offset=3).reshape(5000, -1)
    if not check:
        return sum(z.T @ z for z in decoded_markers(bed, 10000))
    x = np.load("x.npy")
    inner = sum(part @ z for z, part in zip(decoded_markers(bed, 10000), x.reshape(-1, 10000)))
    return print(np.abs(np.concatenate([z @ inner for z in decoded_markers(bed, 10000)]) + x - np.load("y.npy")).max())


def vecchia():
    import gpboost

    x, y, at = (np.load(f"{name}.npy") for name in ("x", "y", "at"))
    model = gpboost.GPModel(gp_coords=x, cov_function="exponential", gp_approx="vecchia", num_neighbors=15)
    model.fit(y=y, X=np.ones((len(y), 1)))
    model.set_prediction_data(num_neighbors_pred=60)
    found = model.predict(gp_coords_pred=at, X_pred=np.ones((len(at), 1)), predict_var=True, predict_response=True)
    np.save("theirs.npy", np.column_stack([found["mu"], found["var"]]))


def with_dask(dataset):
    import dask.array

    return dask.array.linalg.inv(dask.array.from_array(dataset, chunks=len(dataset) // 8))


def multiply_rate(order=3000):
    a = np.random.default_rng(0).standard_normal((order, order))
    c = a @ a
    began = time.perf_counter()
    for _ in range(3):
        np.matmul(a, a, out=c)
    return 3 * 2 * order**3 / (time.perf_counter() - began) / 1e9


def main(name, source=None, out=None):
    if name == "rate":
        return print(multiply_rate())
    if name == "krige":
        return krige(source)
    if name in ("splu", "cholmod"):
        return solve_mesh(name)
    if name == "markers":
        return markers(source)
    if name == "gpboost":
        return vecchia()
    import h5py

    with h5py.File(source) as file, h5py.File(out, "w") as result:
        inverse = globals()[f"with_{name}"](file["matrix"])
        if name == "dask":
            from threadpoolctl import threadpool_limits

            with threadpool_limits(1):  # Dask's own threads fill the cores, as its guide advises
                inverse.store(result.create_dataset("inverse", inverse.shape, float))
        else:
            result["inverse"] = inverse


if __name__ == "__main__":
    main(*sys.argv[1:])
