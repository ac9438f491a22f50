"""`kbal_panel`: kernel balancing on trajectories."""
