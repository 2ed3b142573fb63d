"""Whether an external solver can run here."""

from importlib import import_module

from minsparse.errors import InputError
from minsparse.solvers.external.adapters import ADAPTERS


def require_solver(name: str) -> None:
    """Raise InputError unless the solver is installed and, for MOSEK, licensed."""
    if name not in ADAPTERS:
        raise InputError(f"an external solver is one of {', '.join(ADAPTERS)}, not {name!r}")
    for module, package in (("cvxpy", "cvxpy"), (ADAPTERS[name].module, ADAPTERS[name].package)):
        try:
            import_module(module)
        except ImportError as error:
            raise InputError(
                f"the solver {name} needs the package {package} ({error}): run "
                f"`pip install {package}`, or use the native solver"
            ) from error
    if name == "mosek":
        _require_mosek_licence()


def _require_mosek_licence() -> None:
    import mosek

    try:
        with mosek.Env() as environment:
            environment.checkoutlicense(mosek.feature.pts)
    except mosek.Error as error:
        raise InputError(
            f"MOSEK has no usable licence ({error.errno}): put one at ~/mosek/mosek.lic or "
            "name it in MOSEKLM_LICENSE_FILE, or use the native solver, which needs none"
        ) from error
