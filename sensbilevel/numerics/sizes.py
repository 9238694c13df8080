"""The sizes of a problem at which the solver changes its algorithm, each with its reason.

A *pair* is one of the follower's inequalities or bounds together with its multiplier. A *piece* is one choice, for
each pair, of the side that vanishes. Budgets of work are not sizes, and stand beside the stages that spend them.
Nor is a size here if it only decides how often the clock is read, or on which thread HiGHS runs.
"""

# Searches over the pairs of a problem whose KKT conditions are linear

FEW_PAIRS = 4
"""Up to so many pairs, branching on all of them takes a few nodes, so the heuristics have nothing to add."""

MANY_PAIRS = 24
"""From so many pairs on, the starts of a gradient method cost more than a search over the pairs."""

FEW_LEADER_VARIABLES = 5
"""Up to so many variables of the leader, starts cover its box better than a search over the pairs does."""

MOST_PAIRS_FOR_AN_LP_TREE = 3000
"""Beyond so many pairs, the nodes that the exact search may take do not close a tree."""

MOST_PAIRS_FOR_A_QP_TREE = 24
"""The same for a quadratic leader. SCIP bounds a quadratic by cuts, and is slow at it."""

EXPENSIVE_NODE = 7500
"""From so many nonzeros on, the exact search takes a tenth of the nodes, since each is a large LP."""

LARGEST_WARM_LP = 20_000
"""Beyond so many variables and rows of the follower, the hundreds of LPs of a penalty path take too long."""

# Searches on the nonlinear KKT conditions

LARGE_CURVED_FOLLOWER = 250
"""Beyond so many variables and rows of a follower that is no LP, any search costs many times a run of the method."""

LARGE_NONCONVEX_FOLLOWER = 12
"""Beyond so many variables, the global search of a nonconvex follower makes each piece expensive."""

LARGEST_KKT_RELAXATION = 1500
"""Up to so many variables and rows of the follower, IPOPT follows Scholtes's relaxation at the cost of some starts."""

DENSE_FOLLOWER = 30
"""With more nonzeros than this for each variable and row, that path costs many times what a converged run did."""

# Telling points apart

MOST_COMPARED_ENTRIES = 256
"""Two replies are compared in at most so many entries, since a comparison is made at every iterate of a run."""

# Integer variables of the leader

MOST_LISTED_ASSIGNMENTS = 20_000
"""Up to so many assignments of the leader's integers, each is tested against the leader's own rows in a second."""

# The judge

MOST_VARIABLES_FOR_CUTS = 40
"""With more variables of a convex follower, cutting planes converge too slowly to give a lower bound."""

FEW_KKT_UNKNOWNS = 100
"""Up to so many entries of x, y and the multipliers, the dense test of stationarity is cheap enough to stand alone."""

LARGEST_DENSE_FIT = 600
"""Beyond so many unknowns, a dense fit of multipliers takes too long, and only the adjoint can show stationarity."""

LARGEST_SPARSE_FIT = 1500
"""Up to so many, a chain is also tested by an LP. Its matrix is sparse, but is assembled as a dense one."""

FEW_TIED_VARIABLES = 30
"""Up to so many variables, the global solver finds the worst tied reply quickly, even where no verdict needs it."""

# The global search of a nonconvex program

MOST_VARIABLES_TO_SUBDIVIDE = 8
"""With more variables, a round of subdivision leaves most axes uncut, and the bounds do not tell the boxes apart."""

MOST_OPERATIONS_TO_SUBDIVIDE = 2000
"""Each round of subdivision evaluates every operation on intervals, in Python, which takes too long for more."""

EXPENSIVE_DESCENT = 40
"""With more variables than this, a search ends early once its first descents have all found the same minimum."""

# Programs for the global solver

MOST_EXPANDED_TERMS = 400
"""A product of two sums with more terms than this is not multiplied out, but becomes a product of two new atoms."""

MOST_OPEN_SIDES_TO_CLOSE = 200
"""Each open side of a variable costs an LP to close. A program with more is beyond spatial branching anyway."""

# The semismooth Newton methods

LARGEST_DENSE_NEWTON_SYSTEM = 150
"""Up to so many unknowns, LAPACK beats the set-up of a sparse factorisation."""

# Compiling a model

EXPANDED_PRODUCTS = 20_000
"""An MX model with up to so many multiplications in its matrix products is expanded to SX, which evaluates faster."""

EXPANDED_PRODUCTS_PER_VARIABLE = 25
"""An MX model is also expanded with up to so many multiplications for each variable, since it is then sparse."""

TABLE_ENTRIES = 10_000
"""A parameter with more entries is written in as numbers, since a symbol for each would slow the first solve."""

SWEPT_VARIABLES = 100
"""With more variables, a Jacobian that is needed only a few times is cheaper by numerical sweeps than written out."""

DENSE_NODES_PER_VARIABLE = 60
"""An expression with more nodes than this for each variable holds dense data, so its Jacobian may be a constant."""

LARGEST_SHARED_SWEEPS = 200_000
"""Dense data keep their parameters symbolic only while the nodes times the variables and rows stay below this.

That product is the work of writing out a Hessian. Most of it folds to constants, but only if the data are numbers.
"""

LARGEST_DENSE_GRAPH = 5000
"""With more variables, so many nodes come from long sparse rows, and no constant Jacobian is looked for."""

# A Hessian is *heavy*, and third derivatives are then not written out, if it exceeds all of the next four.

SPARSE_COLUMN = 10
"""A Hessian with no more entries than this in a column, on average, is cheap however it is computed."""

LEAST_HEAVY_ENTRIES = 100
"""A Hessian with fewer entries than this in all is cheap."""

LEAST_HEAVY_NODES = 50_000
"""A Hessian whose expression has no more nodes than this is cheap."""

HEAVY_GROWTH = 8
"""A Hessian with up to so many times the nodes of the gradient costs no more than a few sweeps."""

# Engines for one program

DENSE_ENTRIES = 100_000
"""A Jacobian with more entries than this is kept sparse."""

CURVED_VARIABLES = 60
"""With more variables, Newton steps on an active set beat dense QPs, if there is curvature to rely on."""

TINY_PIECE = 60
"""With more variables and multipliers on a piece, a dense step costs more than several of IPOPT's."""

LARGEST_REGULARISED_LP = 30
"""Up to so many variables, a linear follower is solved faster as a dense regularised QP than HiGHS can be called."""

# Matrices

LARGEST_DENSE_MATRIX = 200
"""Up to so many columns, dense linear algebra is faster than sparse."""

DENSE_KKT_COLUMN = 500
"""A column with more entries fills SuperLU's factors if it also has far more than the others, so it is ordered last."""

LARGEST_WARM_QP = 1000
"""Beyond so many variables, the dense matrices of DAQP make the hundreds of QPs of a penalty path too slow."""

LARGEST_BASIS_RULE = 400
"""The slope by which a reply follows x is a dense matrix, so a reply with more continuous entries stays fixed."""

# Dense data

LEAST_DATA_ENTRIES = 1000
"""With fewer entries, CasADi's own loop takes less time than a call of BLAS from Python."""

LEAST_DATA_WIDTH = 3
"""A narrower matrix only adds up or repeats its operand."""

LEAST_DATA_DENSITY = 0.1
"""Below this share of nonzeros, sparse algebra beats BLAS."""

LONGEST_PRODUCT_FORM_COLUMN = 150
"""With more entries in a typical column of D, the samples are not independent."""

MOST_HESSIAN_ENTRIES = 10_000_000
"""A Hessian with more is never formed. It and its factors would take over 200 MB."""

MOST_BLOCK_FILL = 50
"""Dense blocks may hold so many times the entries of the tiles before sparse factors are faster."""

MOST_BLOCKS = 500
"""Each block is a call of LAPACK from Python, so more are left to a sparse factorisation."""

LARGEST_FACE = 1000
"""Up to so many free variables, the Hessian is formed on those alone if it is too large in all."""

MOST_ELIMINATED_ROWS = 200
"""Each active row costs a solve with the Hessian, so more are eliminated the other way round."""

LEAST_VECTORISED_OPERATIONS = 60_000
"""The derivatives of a smaller scalar graph take less than a second to write out."""

MOST_CURVATURES = 400_000
"""A dense Hessian with more entries takes CasADi seconds, and cannot be interrupted."""

MOST_EXPANDED_ENTRIES = 100_000
"""The rules for scalars take half a second for so many entries of MX nodes."""

LEAST_DATA_OPERATIONS = 4000
"""From here on, the engines for dense data beat those for sparse rows."""

# Large sparse programs

LARGEST_SUBSPACE = 1000
"""A larger dense QP takes seconds, and cannot be interrupted."""

MOST_SUPERBASICS = 5000
"""So many are never thinned out enough."""

PRESOLVED_ROWS = 2000
"""With more rows, a presolve makes the first solve of a sparse LP several times faster."""

LARGE_FACE = 1000
"""With more entries, a nonlinear solve on a face costs many times the follower's own."""

LONG_ROW = 250
"""A sweep for each of so many entries of a row takes seconds in a large program."""

# Independent blocks

MANY_BLOCKS = 16
"""From so many blocks on, arrays over all of them are faster than a loop, or than one dense solve."""

FEWEST_IN_LOCKSTEP = 16
"""Fewer descents are faster one by one."""

LARGEST_IN_LOCKSTEP = 24
"""With more variables and rows, LAPACK's time outweighs the overhead that lockstep saves."""

FEWEST_TOGETHER = 6
"""Fewer searches do not repay the compiling of what evaluates them together."""
