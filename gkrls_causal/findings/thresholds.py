"""Every threshold that changes a method or raises a caution, each with its reason.

Numerical tolerances and limits on memory are not here. They stay beside the code that they protect.
"""

# Variances


# Folds and tuning


# Overlap and weights


# Small groups and rare events


# Fitted nuisances and influential rows


# Instruments


# Panels


# Survival and doses


# Kernel balancing


# Regression models


# Suspicious input

SHARE_OF_ALIKE_TEXTS = 0.75
"""Text is numbers or dates if this share of its values are. The rest may be slips or marks for gaps."""
AMOUNTS_AS_ARMS, AMOUNTS_MEASURED = 5, 12
"""Up to the first count, amounts such as doses are likely to be arms. Past the second, they were measured."""
ID_LEAST_LEVELS, ID_SHARE_OF_ROWS = 20, 0.5
"""Past both, most labels are one row's own, and nothing can be learned about them."""
ROWS_TO_SEE_A_PATTERN = 10
"""In fewer rows, a count, a total or one heavy weight arises by chance."""
DOMINANT_WEIGHT = 0.5
"""A row with over this share of all the weight outvotes the others together."""
WILD_LEAST_ROWS = 20
"""Fewer rows do not show how far a column's values usually lie apart."""
WILD_SHARE, WILD_SHARE_OF_CODES = 0.05, 0.2
"""The largest shares of rows that can be wild. More are a group of their own."""
WILD_LEAP, WILD_LEAP_OF_CODES, WILD_LEAP_OF_FEW_VALUES = 5.0, 2.5, 10.0
"""How many times further out than the next value a wild one lies, at least."""
WILD_TAIL_LEAP, WILD_TAIL_VALUES = 7.0, 30
"""A Pareto tail of so many values leaps by this many times its mean log spacing in one sample of 1,000."""
SMALL_CODE_LEAST_ROWS = 3
"""A one-digit number in fewer rows is as likely a rare answer as a code."""
MINUS_ONE_SHARE, MINUS_ONE_BESIDE = 0.02, 0.2
"""Among zeros and ones, -1 is a code if it is this rare in all, and beside the rarer of the two."""
HEAP_LEAST_GAP, HEAP_GAP_TIMES_ROWS = 3, 30
"""A heap lies beyond a gap of so many of its neighbours' spacings. The fewer its rows, the wider."""
