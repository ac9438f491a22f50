"""Cross-fitting: the study, its folds, its nuisances, and the driver that every design runs through."""
