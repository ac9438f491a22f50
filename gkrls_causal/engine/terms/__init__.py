"""The terms of a model: each turns a block of rows into columns of the design."""
