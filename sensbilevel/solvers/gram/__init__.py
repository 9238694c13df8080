"""Programs over dense data, whose Hessians are weighted Gram matrices.

Such a program in v holds products Z = A U, each with a large constant matrix A and a U that is affine in v.
`symbolic/products/form.py` makes these products variables of their own. The modules here use its letters:

    u, z    the entries of all the U, and of all the Z
    w       (v, z)
    S       du/dv, which is sparse
    M       dw/dv = [I; diag(A) S]
    D       the Hessian of the Lagrangian in w, which is sparse
    C       the Jacobian of the rows in w, which is sparse

The Hessian in v is then M' D M, and the Jacobian in v is C M.
"""
