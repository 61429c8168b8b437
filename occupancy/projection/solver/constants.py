"""The solver's constants. docs/solver.md describes the method."""

SOLVED, INVALID, INFEASIBLE, NOT_CONVERGED = range(4)
REPORT_SIZE = 4
STATUS, ITERATIONS, RESIDUAL, FELL_BACK = range(REPORT_SIZE)  # the columns of a report
TRUSTED, NOISY, UNSOLVED = range(3)  # the verdicts on a gradient
AT_LOWER, FREE, AT_UPPER = -1, 0, 1

# A regularizer is a weighted sum of terms, each known by its power; Tsallis's are below 1.
# The causal entropy has a mark of its own, and a user's function a negative one.
BARRIER, ENTROPY, QUADRATIC, CAUSAL = 0.0, 1.0, 2.0, 3.0

NO_MASS = 1e-11  # under a quadratic regularizer, a point with less is at 0
NO_SHARE = 1e-10  # a row whose free entries have less is at a corner
LEAST_WIDENED = 1e-4  # a ball that moves less of a row is too small to tell
BUDGET_TOLERANCE = 1e-10  # relative to <|G|, q>
POLICY_FALL = (
    10.0  # of ln policy in one step; a state that is far too light has far too large a value
)
START_SLACK = 1e-4  # how far above 1 a start distribution may sum
LOG_NOISE = 1e-13  # a mass of exp(-1e6) is known no better than its logarithm
COARSEST_TOLERANCE = 1e-7  # however little the regularizer's slope says about q

# Newton's method.
MAX_ITERATIONS = 80  # steps from one start
MAX_TRIALS = 50  # points in one line search
OVERSHOOT = 0.5  # a step may end where the dual falls at this share of the rate at which it rose
RETREAT, RETREAT_OUTSIDE = 0.5, 0.3  # staying well inside the domain keeps later steps long
DAMPING_FACTOR, MAX_DAMPING = 3.0, 100.0
UNDAMPED_STEPS = 16  # taken when the most damping, after as many steps, still gives a short one
MAX_SHORTAGE = 50.0  # the largest outflow / inflow that the damping takes into account
MAX_LOG_MASS = 100.0  # no solution has more than mass 1; this far beyond, a trial point is refused
# How far one step may aim to change a state's price, or under entropy its mass, in e-folds.
MAX_LOG_PRICE_RATIO = 4.0
MAX_LOG_MASS_RATIO = 100.0
LEAST_LOG_OUTFLOW = -200.0  # in its state's unit; any less would leave the state no policy
LEAST_UNDIVIDED_MASS = 1e-101  # the log barrier's curvature is its square

# Starts and restarts.
DIRECT_ENTROPY_RANGE = 50.0  # larger costs, in units of the entropy's weight, follow the path
MAX_PATH_STEPS = 200
STAGE_TOLERANCE = 1e-4  # a stage only has to point to the next
EASY_STAGE, LONGEST_STAGE = 4, 30  # Newton steps; shorter strides are cheaper than more
MAX_RESTARTS = 4
# A row is in doubt if the numbers behind its level exceed its stiffness by tolerance * this.
TRUSTED_BULK = 1e15

# The general executor's iteration, and the accuracy that both executors ask of theirs.
KRYLOV_VECTORS = 24
KRYLOV_CYCLES = 8
LOOSEST_FORCING = 0.1  # the share of the imbalance that an early step may leave
ENOUGH = 0.2  # of the stopping test's tolerance: a linear solve need leave no less
ADJOINT_TOLERANCE = 1e-11
LEAST_NORM = 1e-290  # against which the backward pass measures a state's error
