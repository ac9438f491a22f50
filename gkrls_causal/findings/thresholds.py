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
