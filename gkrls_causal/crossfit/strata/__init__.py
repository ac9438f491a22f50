"""The strata of a survey, and the blocks of an experiment."""
