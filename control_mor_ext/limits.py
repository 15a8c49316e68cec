"""The sizes at which the package refuses a model, or takes another route to the same answer.

Unless a comment says otherwise, a size is a number of states. A size belongs to the smaller side.
"""

# Limits: beyond them there is an error, or a result leaves something out.

# Dense methods hold some thirty n-by-n arrays: 6 GB at this size.
DENSE = 5000
# The largest eigenvalue problem that is solved for roots. It takes some ten seconds.
EIGENPROBLEM = 3000
# In states plus channels. The LMIs of this size take an hour.
LMI = 120
# A proof of an error factors K some hundred times, which takes a minute at this size.
PROOF = 1000
# The exact roots of a polynomial of a higher degree take too long.
EXACT_DEGREE = 60
# A larger surrogate is slower to sweep than the model that it stands for.
SURROGATE = 1200
# In coordinates with mass. All modes of a structure of this size take some ten seconds.
ALL_MODES = 3500
# In coordinates with mass. All modes of a structure of this size take 4 GB.
DENSE_MODES = 10_000
# So many modes of a larger structure are found, or coordinates kept: the result is dense.
SHAPES = 5000
# In samples. The longest discrete delay up to which `stable_delays` goes.
LONGEST_DELAY = 10_000_000
# In numbers, which take 4 GB. Nothing that the size of a request decides may need more.
NUMBERS = 500_000_000
# Above `DENSE`, a simulation returns its states only up to so many numbers.
STATE_SAMPLES = 50_000_000

# Switches: both sides give the same result, and one is faster.

# Dense methods are the default up to these sizes: for a sparse model, and for a dense one.
AFFORDABLE_SPARSE = 600
AFFORDABLE_DENSE = 3000
# An eigenvalue problem of this size takes under a second, so one is solved merely to save work
# later: to place the points of a sweep, or to find an ill-posed loop early.
QUICK_EIGENPROBLEM = 600
# Up to this size, making a sparse model dense and splitting its modes takes under a second.
QUICKLY_SPLIT = 400
# Up to this size the states get their units one by one. Larger models get them group by group.
SCALED_BY_STATE = 200
# Above this size, measuring rounding costs as much as reducing, so its estimate is kept longer.
CHEAPLY_MEASURED = 200
# Above this size, blocked Lyapunov solvers beat SLICOT's.
UNBLOCKED_LYAPUNOV = 199
# In delay channels. Up to this number a long implicit step is solved, and not iterated.
SOLVED_CHANNELS = 200
# Up to this size, the roots of a delay loop are found to place the points of a sweep.
LISTED_ROOTS = 150
# With a delay on most states, dense methods are slow from this size on.
MANY_DELAYS = 120
# Up to this size, dozens of direct solves cost little beside a reduction.
SMALL = 100
# Up to this size a sparse model, or a block of one, is faster in dense storage.
SMALL_SPARSE = 60
# Up to this size, the rational approximation of one fractional order is left as it is built.
UNCOMPRESSED = 60
# Up to this size even slow methods take seconds: one LMI, or elimination without rounding of zeros.
TINY = 40
# In delay channels. Up to this number, the eigenvalues of the delays' loop are cheap.
FEW_CHANNELS = 30
# Up to this size a solve for each point is as fast as factoring the model once.
SOLVED_POINTWISE = 24
# In points. So few are solved one by one, at any size.
FEW_POINTS = 16
# Up to this size the roots of coupled fractional orders are found to place the points of a sweep.
FEW_MIXED_ORDERS = 16
# Up to this size, one block is faster than its modes one by one.
COUPLED_NETWORK = 11
# Up to so many differential states, a sparse model is made dense by eliminating the others.
CONDENSED = 1500
# Up to this size, generalised Gramians minimise the objective of the papers. It mostly weighs the
# largest values, which a larger model keeps, so there the bounds themselves are minimised.
PAPER_OBJECTIVE = 40
# In entries. Up to this size, a fit of the peak error forms its Jacobian.
JACOBIAN = 10_000_000
# In entries. Up to this size, a dense matrix is held for each delay of a dense model.
DELAYED_ENTRIES = 2_000_000
