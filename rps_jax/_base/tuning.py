"""The engine's tuning. Each of these changes how long a search takes, and none changes its set."""

# Launches
IN_FLIGHT = 3  # calls queued at once, so that the host's work overlaps the device's
CACHE = 2**21  # bytes that a CPU core works on at a time
SCRATCH_SHARE = 1 / 4  # of the memory budget, for one launch
MOST_SCRATCH = 2**32  # bytes: more would not keep a device any busier
QUIET_SECONDS = 3.0  # a shorter search needs no progress bar
HOSTS_APART = 0.2  # seconds for which hosts may go without comparing their clocks
MOST_READINGS = 64  # of the clock in that time, so that a run of slow launches is soon noticed
PARTIAL_BYTES = 2e8  # enough to make a partial set after a stop
REMEMBERED_SHAPES = 2**10  # whose work so far is counted
PAGE = 2**12  # survivors that are fetched from an accelerator at a time

# The search
FIRST_LOOK = 2**16  # candidates kept while finding the MAP, in case they are all that is needed
GAP_GROWTH = (1.5, 4)  # of the gap for `top`: slower repeats work, and faster overshoots
WIDEST_GAP = 2**23  # in log posterior: past it, every partition is wanted
UNSAVED_SECONDS = 0.02  # so short a search is simply done again
CHECKPOINT_PAUSE = 2.0  # seconds between writes, at least
CHECKPOINT_SHARE = 0.03  # of the time, at most, goes on writing
LOCAL_SHARE = 0.15  # of `time_limit`, spent on local search once half has gone
LOCAL_CELLS = 2**15  # with rows: a larger block keeps the incumbent that it has
LOCAL_LAUNCHES = 2**8  # after so many, a local search seldom improves
PARTIAL_MEMBERS = 2**16  # listing more would delay the stop

HOPELESS_SECONDS = 11.0  # a search that is still far from its end by then says so
HOPELESS_GAP = 15.0  # in log posterior, between the incumbent and the bound

# Scoring everything
LISTED_WORK = 2**23  # Σs times cells times statistics: so few are worth listing whole
DENSE_SCORES = 2**24  # in one table: more take longer than compiling a search of boxes
DENSE_SUMS = 2**22  # boxes times statistics, or entries of an axis's matrices
FEWEST_TOGETHER, MOST_TOGETHER = 4, 256  # profiles of different outcomes in one launch
LARGEST_TOGETHER = 2**20  # Σs: a larger table fills a launch by itself
DENSE_LIGHT = 2**22  # scores in all, which take less time to add than to compile well
DENSE_REPAID = 2**25  # scores, over all fits, after which it is compiled well after all
DENSE_PADDED = 2**17  # boxes or scores: so small a table is padded to a shape that others share
JOINED_LEVELS = 16  # short axes are joined up to this, since thin products are slow
JOINED_PIECES = 64  # and up to this, which keeps their matrices small
FACTOR_ROWS = (4, 16, 64)  # the least to which the factors under a cap may all be padded
FAMILY_WORK = 2**25  # Σs that could be scored in the time that one shape of table compiles
MARGINAL_CELLS = 2**12  # one pass over the rows fills a table this large in the cache
DENSE_LAUNCH = 2**24  # rows summed and Σs scored on a CPU, between readings of the clock
LOOK_AHEAD = 64  # batches of tables, among which one step seeks those that are still wanted
BOUNDED_WORK = (2**26, 2**32)  # Σs, which repay a bound with two axes finest, and then with one
BOUNDED_BATCHES = 8  # bounded in one launch on a CPU, so that the host's part of a step is small
MOST_LATE = 16  # times as long, at most, if all the tables of a launch survive their bounds
SURVIVING = 1 / 32  # of the tables, as a guess
EAGER_CENSUS = 2**29  # rows summed and Σs scored: so few give the coverage along with the set
NEGLIGIBLE = 30.0  # in log posterior: all that lies further out holds under 1e-13 of it
CAPPED_WORK = 2**37  # rows summed and Σs scored: about an hour on two cores
ACCELERATED = 64  # times as much is attempted on each accelerator
CAPPED_TABLES = 2**24  # each is listed on the host

# The presolve
SPARSEST = 8  # cells for each occupied one: an emptier grid is not worth holding whole
SMALL_GRID = 2**12  # cells, which are always worth it
MOST_UNEVEN = 1e3  # the ratio of two cells' weights, in a design that counts as balanced
ANNEALING = 5  # prices, from about a pool's noise up to the real one
DESCENT_SWEEPS = 12  # over all the axes, at most
DESCENT_REACH = 6  # levels by which a piece may outgrow twice the longest, in one sweep
UNCOMPILED_LINES = 2**23  # sums times lengths: NumPy has these before a kernel is launched
SHEET_LEVELS = (4, 8, 16, 32, 64, 128, 256, 512)  # axes are padded to the next of these
SHEET_ENTRIES = 2**15  # in a sheet of lines, which stays in the cache
PRESOLVE_PROGRESS = 0.8  # of the boxes: a round that leaves more is the last
PRESOLVE_PAIRS = 2**24  # pairs of intervals times levels: more are not worth testing
GAIN_MULTIPLIERS = (1.25, 2, 4)  # times a contrast's share of the table's sum of squares
SLAB_ENTRIES = 2**19  # in the contrasts that are bounded at once
PRESOLVE_DENSE = 2**19  # boxes times statistics, which are quicker to score than to branch on
HELMERT_ENTRIES = 2**26  # of a balanced design with a weak signal, which are scored in one step
HELMERT_BYTES = 40  # of the budget for each of those
PRESOLVE_GAP = 0.4  # of the incumbent's price: with a nearer bound, the presolve usually finishes
# Work here is in about nanoseconds. It is counted, not timed, so that all hosts agree.
PRESOLVE_NODE = 3 * 10**6  # the host's work on a node
PRESOLVE_SCORE = 30  # and on each partition of a remainder
PRESOLVE_COMPILING = 3 * 10**8  # to compile the kernel for an axis
PRESOLVE_TRY = 2 * 10**7  # before a table of boxes takes over
PRESOLVE_SHARE = 0.5  # and so much more for each of its boxes
PRESOLVE_PATIENCE = (10**6, 100)  # more with a near bound: for each pool or box, whichever is less

# Segment sums
SEGMENT_WIDTH = 2**13  # nodes in a step, which keeps the host's arrays in the cache
SEGMENT_SAMPLE = 64  # nodes that show whether a bound will repay its cost
USEFUL_BOUND = 0.75  # the share of them that it must leave, at most
SEGMENT_BYTES = 2**17  # counted for a node at least, so that few nodes make little work
CAPACITIES = (256, 4096)  # most nodes of a wide design are coarse, and need no more segments

# Tables of boxes. Work is counted in entries read.
WINDOW = 6  # bits decided in a step: fewer make more launches, and more prune later
LISTED_ROWS = 256  # so few tilings are quicker to list than to walk
UNCOMPILED_SUMS = 2**24  # boxes times statistics: NumPy has these ready before XLA has compiled
PADDED_LEVELS = (12, 32, 96, 192, 512)  # ordered axes share the kernels of the next of these
PADDED_TABLE = 2**20  # entries: smaller tables share the kernels that read them
COMPILING_WORK = 2**28  # a longer search repays optimised kernels that are shaped to its design
SMALL_TABLE = 2**21  # boxes, whose reads stay in the cache even in unoptimised code
SMALL_PATIENCE = 32  # times as much work is then done before compiling
SHARED_WORK = 2**29  # as much, over all fits, for a short search that is repeated
SHARED_STEP = 2**-8  # of that, which each step in unoptimised kernels wastes besides
WIDE_NODES = 2**12  # in every launch on an accelerator, where each size is slow to compile
MOST_BOXES = 2**31  # one pass over so many takes several seconds
WRITTEN_LEVELS = 20  # a CPU is slower at a thinner product than at its terms
SHORT_AXIS = 9  # levels: so few are quickest to add afresh for every piece
UNROLLED_LEVELS = 12  # a longer recursion takes too long to compile unrolled
MATRIX_LEVELS = 32  # a membership matrix has L³/2 entries
SHEET_COLUMNS = 64  # with fewer, a step of the recursion is mostly overhead
UNROLLED_SHEET = 20  # as UNROLLED_LEVELS, where the recursion is most of the work
TURN_ENTRIES = 2**9  # that one node reads in a turn of its loop
TURN_POOLS = 6  # in a turn of a joint bound; half as many if nodes have few
SWEEP_ENTRIES = 2**18  # in the largest array of a sweep, so that it stays in the cache
STREAMED = 2**27  # entries in a launch, between which the clock can stop the work
QUICK_STREAM = 10**8  # entries: a longer stream keeps to a band
LOPSIDED = 0.55  # an axis whose mean level is past this share is walked from its top
FEW_POOLS = 2  # have too little to disagree on to need a joint bound
NODE_BYTES = 2**13  # at least, which keeps small batches from being mostly padding
BOX_CHUNKS = 16  # in a launch on a CPU, which spreads its fixed cost
LONG_ROW = 2**8  # entries: the newer code generator adds longer rows faster
MAKING = 16  # an entry costs as much to make as so many to read
NARROWEST = 16  # nodes in the first step at each depth, which soon reaches a leaf
NODE_WORK = 2**12  # the host's work on a node
LAUNCH_WORK = 2**28  # at most, so that the clock is read often
JOINING_WORK = 2**25  # to make a joint table, besides a pass over the boxes
ASCENT_WORK = 2**35  # a shorter search would not repay compiling the dual ascent
ASCENT_STEP_WORK = 2**16  # of one step, for each piece of the last axis
ASCENT_PIECES = 2**11  # counted at least, for a step's fixed cost
ASCENT_STEPS = (8, 16, 32)  # in each round: doubling wastes at most half
BANDS = (64, 32, 16, 8)  # levels, from the tightest bound to the smallest table
JOINT_ENTRIES = 2**30  # for the kernels' index arithmetic
JOINT_GROUP = 2**9  # nodes that go through the table together, to share the cache
JOINT_CHUNK = (16, 128)  # nodes: the least and the most
MOMENTUM = 0.65  # damps the zigzag of plain subgradient steps
SMOOTHING = 0.2  # of the minimum, in units of the penalty
STEP_SIZE = 0.8  # at first, in units of the penalty
HALF_LIFE = 8  # steps, after which the step size has halved
ASCENT_BOXES = 512  # the likeliest few are enough to set the direction
ASCENT_ENTRIES = 2**18  # in their rows, at most

# Merges
QUICK_ALIGNMENT = 2**33  # additions: about as long as compiling the search of lists
SLOW_ALIGNMENT = 2**37  # additions: minutes, for when the lists overflow
LONG_AXIS = 9  # levels: along fewer, lists are short
LONG_LIST = 2**12  # Σs, past which a pair is better aligned
MOST_STRIPS = 4  # an alignment's work grows as 4 to this power
ALIGNED_AT_ONCE = 2**28  # additions in a launch, between which the clock can stop the work
ALIGNED_NODES = 2**17  # after so many, optimised code repays its compiling
ALIGNED_WIDTH = 2**11  # nodes in a step
GROWN_FEWEST = 5  # profiles: fewer are quicker to lay out
GROWN_MOST = 16  # profiles: its tables have 2 to this power entries
GROWN_MEANS = 64  # profiles times pools: the bound loses ½ in log posterior for each
GROWN_PARTS = 2**20  # that are listed on the devices
GROWN_SLOTS = 8  # at least, so that most nodes share one kernel
GROWN_BEAM = 2**5  # nodes, in the dive for an incumbent
GROWN_WIDTH = 2**12  # nodes in a step
GROWN_CHOICES = 2**19  # of Σs that are bounded at once
GROWN_PADDING = 2**12  # tables are padded to this, so that blocks share a kernel
FIRST_DIVE = 16  # layouts that are merged first, to set a limit for the rest
MERGED_POOLS = 2**16  # laid out in a step, which keeps the clock's readings close
MERGE_ENTRIES = 2**21  # in the largest working array
PAIR_CAPACITIES = (16, 64, 256)  # pools of one profile; a pair with more is not worth bounding
PAIRS_TO_COMPILE = 2**11  # fewer layouts are quicker to merge than a kernel is to compile
PAIRS_TO_LAUNCH = 2**9  # the same, for the smallest capacity
PAIR_SIGMAS = 2**10  # of one profile, laid out at once

# Chains
SECOND_MOVE = 0.25  # the chance of two moves in a step, which crosses shallow valleys
CHAIN_WORK = 2**19  # sums and comparisons for each chain in a launch
CHAIN_LAUNCH = 2**26  # the same for all the chains of a launch on a CPU, between readings
SCATTERED_CELLS = 256  # with more, scattering is most of a step
CHAIN_CACHES = 16  # a step has so many small parts that long rows matter more than the cache
CHAIN_STEPS = 32  # in a launch, at most, so that the clock is read often
SEARCHERS = 64  # chains in a local search, each at its own temperature
CHAIN_POOLS = 2**15  # a state names its pools in two bytes
LOCAL_POOLS = 62  # to start from: drawing their merges takes time in the square of this
STARTS = 32  # of the best known partitions, from which a local search sets out
