"""Show that a Hessian over dense data is positive definite, without writing it out as a sparse matrix."""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.matrices import is_semidefinite
from sensbilevel.solvers.gram.matrices import GramHessian


def exceeds(hessian: GramHessian, margins: Array, free: Array) -> bool:
    """Whether H - diag(margins) is positive definite on the free variables. False may also mean not known."""
    layout = hessian.layout
    margins = margins / hessian.units**2
    if not np.isfinite(hessian.nonzeros).all():
        return False
    if not hessian.has_cheap_blocks and _product_form_exceeds(hessian, margins, free):
        return True
    if layout.suits_face(free):
        return _is_definite(hessian.on_face(np.flatnonzero(free)), margins[free])
    if not layout.has_dense_blocks:
        return False
    blocks, diagonal = hessian.blocks
    for variables, block in zip(layout.blocks, blocks):
        is_free = free[variables]
        if not _is_definite(block[is_free][:, is_free], margins[variables[is_free]]):
            return False
    return bool((diagonal > margins[layout.singles])[free[layout.singles]].all())


def _product_form_exceeds(hessian: GramHessian, margins: Array, free: Array) -> bool:
    """Whether D stays semidefinite with twice the margins taken off v, as where a convex loss has a ridge added."""
    products = hessian.D.shape[0] - len(free)
    kept = np.append(free, np.ones(products, bool))
    shifted = hessian.D - sp.diags(np.pad(2 * margins, (0, products)))
    return is_semidefinite(sp.csr_matrix(shifted)[kept][:, kept])


def _is_definite(block: Array, margins: Array) -> bool:
    if not block.size:
        return True
    factor, failed = lapack.dpotrf(block - np.diag(margins))
    return not failed and bool(np.isfinite(factor.trace()))
