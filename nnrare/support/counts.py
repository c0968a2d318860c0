"""The largest counts that users may ask for. Each is far above real use, and is checked before any work starts."""

import os

# More than a day of the fastest sampler.
MOST_SAMPLES = 10**12
# A budget allocates nothing, and users write a huge one to lift it. This still fits a 64-bit integer.
MOST_EVALUATIONS = 10**18
# A batch of float32 inputs then takes 8 GB, before the model's own activations.
MOST_BATCH_VALUES = 2**31
# No interval is narrower than about one over the sample count, so this is out of reach of the default budget.
LEAST_RTOL = 1e-8
# With a budget of the user's own, a tiny rtol means "spend it all". This one is lost in float64's rounding.
LEAST_RTOL_WITH_BUDGET = 1e-15
# Below this, an interval misses nearly always, and its normal quantile rounds towards 0.
LEAST_CONFIDENCE = 0.001

# Each worker is a process with its own copy of torch and of the model.
MOST_WORKERS = max(256, os.cpu_count() or 1)
MOST_THREADS = max(1024, os.cpu_count() or 1)
# Each is a section of the report, or a block of text.
MOST_NOISES = MOST_LEVELS = 1000
# Each stage of a chain takes its own draws, and a line in each result.
MOST_STAGES = 100
# Inputs times noise levels. Each result takes about 1.5 kB of memory, and as much in a result file.
MOST_RESULTS = 10_000_000
# Each point keeps an offset of the input's size, and adds a constraint to every later search.
MOST_POINTS = 100_000
# Each run of a comparison is kept.
MOST_REPLICATIONS = 100_000
# Whole-number options of methods, by name. A search holds all its draws or starts at once, for every rival.
MOST_OF_OPTION = {"draws": 10_000, "restarts": 10_000}
MOST_OF_OTHER_OPTIONS = 100_000_000
