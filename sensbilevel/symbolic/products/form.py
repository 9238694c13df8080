"""The product form of a program over dense data: its products are variables, which makes its derivatives sparse.

Each product is Z = A U, with a large constant A and a U that is affine in v. Let u and z hold the entries of all the U
and all the Z, and let w = (v, z). Then dw/dv = M = [I; diag(A) S], where S = du/dv is sparse. With the Lagrangian and
the rows as functions of w,

    Hessian in v = M' D M,      Jacobian in v = C M,

where D is the Hessian and C the Jacobian in w. For a loss that is a sum over samples, D is diagonal or nearly so.
"""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.sizes import LONGEST_PRODUCT_FORM_COLUMN
from sensbilevel.symbolic.coefficients import compiled
from sensbilevel.symbolic.derivatives import estimated_fill
from sensbilevel.symbolic.evaluation import Pattern, calls_out
from sensbilevel.symbolic.products.replacing import Product, replace_products


class ProductForm(NamedTuple):
    """What is compiled once for a program with such products.

    Attributes:
        products: The products, in the order of u and z.
        function: The function (v, p, lam) -> the nonzeros of D, C and S.
        patterns: The sparsity of those three matrices.
        varies: For each of them, which nonzeros may depend on v, p or lam.
    """

    products: list[Product]
    function: ca.Function
    patterns: list[Pattern]
    varies: list[Array]


def in_product_form(v: Any, p: Any, objective: Any, rows: Any, coefficients: Any) -> ProductForm | None:
    """Return a program's product form. The result is None if it has no such products, or if D would not be sparse."""
    if not isinstance(v, ca.MX):
        return None

    def is_affine_map(product: Product) -> bool:
        operand = ca.vec(product.operand)
        # The derivative of a kink depends on v, although its second derivative is zero.
        slope = ca.jtimes(operand, v, ca.MX.sym("direction", v.numel()))
        return ca.depends_on(operand, v) and not ca.depends_on(slope, v)

    (objective, rows), products = replace_products([v, p, coefficients], [objective, rows], is_affine_map)
    if not products:
        return None
    symbols = [product.symbol for product in products]
    w = ca.vertcat(v, *symbols)
    if calls_out(ca.Function("product_form", [w, p, coefficients], [objective, rows])):
        return None
    lam = ca.MX.sym("lam", rows.numel())
    gradient = ca.densify(ca.gradient(objective + ca.dot(lam, rows), w))
    in_z = gradient[v.numel() :]
    if estimated_fill(in_z, w) > LONGEST_PRODUCT_FORM_COLUMN * in_z.numel():  # as for the norm of a residual
        return None

    D = ca.jacobian(gradient, w, {"symmetric": True})
    C = ca.jacobian(rows, w)
    S = ca.jacobian(ca.veccat(*(product.operand for product in products)), v)
    nonzeros = [ca.vec(matrix.nz[:]) if matrix.nnz() else ca.MX(0, 1) for matrix in (D, C, S)]
    arguments = ca.vertcat(w, p, lam)
    varies = [np.array(ca.which_depends(column, arguments, 1, True), bool) for column in nonzeros]
    outputs = ca.substitute(nonzeros, symbols, [product.definition for product in products])
    function = compiled("product_form", [v, p, lam], outputs, coefficients)
    return ProductForm(products, function, [Pattern(matrix) for matrix in (D, C, S)], varies)
