"""The studies of the gKRLS and kernel balancing papers, run again with this library.

Each study is a module with two sizes, `FULL` and `QUICK`, a function `compute(plan)` that does the work, and
a function `present(results, plan)` that lays the results beside the paper's as a `Page`.
"""
