"""From scores to estimates: the influence function, and the rules that give its variance."""
