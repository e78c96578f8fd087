"""--method sparse: the recursion on a tree of small dense fronts. Its parts and SciPy are imported late."""

from bri_cli.errors import InputError
from bri_cli.matrices.sparse import entries_of
from bri_cli.methods.common.plan import Method, Needs, Plan
from bri_cli.methods.common.questions import Diagonal, Factorization, Forms, Part, Solve, Whole
from bri_cli.options import on_cluster


def nominal_seconds(needs: Needs) -> float:
    """Raises `ResourceError` if the analysis that this takes does not fit in memory."""
    from bri_cli.methods.multifrontal.cost import Estimate

    return Estimate.of(needs).nominal_seconds


def plan(needs: Needs) -> Plan:
    if on_cluster(needs.options):
        raise InputError("sparse factors are not used on a cluster; use --threads in its place.")
    if not needs.stored and entries_of(needs.matrix) is None:
        raise InputError("--method sparse needs a stored matrix, and a kernel is dense; use --method auto or cg.")
    from bri_cli.methods.multifrontal.opening import planned

    return planned(needs)


METHOD = Method((Whole, Part, Diagonal, Solve, Forms, Factorization), plan, cluster=False)
