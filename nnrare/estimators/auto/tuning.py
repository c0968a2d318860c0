"""The tuned numbers of `auto`, each with its reason. Work is in multiply-adds; an error is that of a logarithm."""

# Shares of the budget that is left.

#: For a step that only prepares or checks.
MINOR_SHARE = 0.05
#: For a step that others must follow.
MAJOR_SHARE = 0.6
#: A run that has cost this many times its price is not going to get there.
OVERRUN = 6

# Before the general route.

#: This many plain hits fix a probability well enough to choose a method by.
PLAIN_HITS = 10
#: With the nearest failure this many sigmas away, crude sampling cannot be quick, so the proof goes first.
FAR = 3.7
#: Crude sampling is exact, so it is preferred up to this many evaluations, or this work over rtol.
CRUDE_DRAWS, CRUDE_WORK = 2e5, 5e8
#: Without gradients no other method finishes in fewer evaluations, and crude sampling at least gives a true bound.
FEWEST_EVALUATIONS = 5000
#: The exact search may take this work, some seconds.
PROOF_WORK = 2e11

# Measuring a piece.

#: A first look is this precise, and a sweep gets this many evaluations for it: often enough under a limit.
ROUGH_ERROR, FIRST_LOOK = 1.0, 1800
#: With fewer evaluations than this a sign-off is out of reach, so all go to the estimate.
SIGN_OFF_EVALUATIONS = 20_000
#: Levels stop at this share of a probability that they must get under, which leaves room for a rough run's error.
BELOW_LIMIT = 0.002
#: Without a limit, subset simulation stops at this probability, and the answer is a bound.
DEEPEST = 1e-30
#: Fitting a proposal may cost this share of what it could save.
FITTING_SHARE = 0.25
#: A proposal's piece ends where it takes between these many samples to get somewhere once. The least lets in the whole
#: tail of a half-space; beyond the most, a further piece is cheaper.
VISITS = (200, 10_000)
#: Importance sampling gets everywhere in its piece this many times, so that a region inside it cannot go unseen.
REPEATS = 5
#: So many failures stand for a region: to show how it is approached. So many rivals get a search of their own.
EXEMPLARS = 8

# Accounting for the rest.

#: A failure is blurred to this correlation with itself, to see whether the margins rise towards it. Much nearer to 1,
#: a steep side looks like a slope; much lower, a rough margin's own noise drowns the rise.
BLUR = 0.75
#: A cut leaves out this share of its own failures, so that a few strays do not widen it, and then reaches this much
#: further, in units of their distance from the median: 5 sigmas in all, or under 4 if few failures are independent.
#: Of too few failures to leave any out, it first holds strays to this many interquartile ranges beyond the quartiles.
STRAYS, SLACK = 0.02, 1.5
#: A failure is abrupt if blurring leaves under this share of what it leaves of the first piece's rise.
ABRUPT = 0.15
#: A sample of this size shows a share to a few percent.
SAMPLE = 400
#: The scan under inflated noise has as many draws as this work buys, within these counts. The most hit a region that
#: holds 1e-3 of the noise over a narrow range of amounts about five times.
SCAN_WORK, SCAN_DRAWS = 3.3e9, (800, 32_000)
#: Where it has few hits, a sign-off rests on that silence, so scans this many times as large follow, within the same
#: most. A region that the first expects to hit once is then missed one time in fifty, not one in three.
SECOND_SCAN = 3
#: Plain draws and the other distortions serve narrower purposes, so each gets this share of that.
OTHER_SCANS = 0.125
#: Where crude sampling would take no more than this work, some seconds, plain draws must prove that the rest is small.
PLAIN_WORK = 4e10
#: A region that takes this share of the inflated scan hides all others of its class from the stronger half of it.
SHADOW = 0.4
#: An element is used by a region if its failures give it this chi-square, which few unused ones reach. Twice
#: that is clear use.
USED = 5.0
#: Chains take this many evaluations for each dimension to show every direction that a thin shell uses.
MIXING = 3000
#: A descent has a chain for this many draws of the scan, and at least this many, or else it collapses to one lineage.
DRAWS_A_CHAIN, FEWEST_CHAINS = 650, 16
#: It has this many times as many for abrupt failures, which nothing else looks for.
MORE_CHAINS = 4
#: The rest is small if its bound is under this share of `rtol`, or of a limit. The upper end then includes it.
SMALL_REST = 0.6
#: A descent stops at this share of that, where it no longer widens the interval to speak of.
NEGLIGIBLE = 0.2
#: On exact regions, a first descent errs by up to this many times what its own chains suggest.
DOUBT = 1.5
#: Each piece costs a search, and so many mean that the proposals do not fit.
MOST_PIECES = 8

# Confirming.

#: The error of two runs' ratio at each stage. Of runs that agree, about two thirds show it at the first, and nearly all
#: by the last. A run at the first also has failures from some twenty lineages, enough to fit a proposal to.
STAGES = (0.24, 0.2, 0.15, 0.1)
#: Pieces that hold under this share of the answer in all cannot move it by a factor of two, and are not confirmed.
UNCONFIRMED = 0.1
