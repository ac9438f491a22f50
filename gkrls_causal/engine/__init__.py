"""Terms, families, penalised solves, REML and covariances: arrays in, frozen records out."""
