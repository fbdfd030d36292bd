"""Sizes past which work is refused before anything is allocated."""

from jointpp.errors import InputError

BASIS_FUNCTIONS = 500
QUADRATURE_NODES = 200_000
MEMORY_GIB = 16.0


def check_basis_size(size: int, why: str = "") -> None:
    if size > BASIS_FUNCTIONS:
        gib = 8 * (10 * size) ** 2 * 6 / 2**30
        raise InputError(
            f"The basis would have {size:,} functions, and a fit with two components a side would need about "
            f"{gib:,.1f} GiB. The limit is {BASIS_FUNCTIONS} functions: use fewer knots, centres or vertices.{why}"
        )


def check_nodes(nodes: int) -> None:
    if nodes > QUADRATURE_NODES:
        raise InputError(
            f"The quadrature rule would have about {nodes:,} nodes; the limit is {QUADRATURE_NODES:,}. "
            "Use a smaller basis or a lower refinement."
        )


def check_memory(what: str, numbers: float, remedy: str) -> None:
    """Refuse work that would hold this many float64 numbers at once."""
    gib = 8 * numbers / 2**30
    if gib > MEMORY_GIB:
        raise InputError(f"{what} would need about {gib:,.0f} GiB; the limit is {MEMORY_GIB:g} GiB. {remedy}")
