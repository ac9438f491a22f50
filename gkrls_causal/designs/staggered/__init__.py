"""What the designs of staggered adoption share: cells of cohorts and periods, and their averages."""
