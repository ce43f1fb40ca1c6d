"""Private. Scoring the retrievals: on simulated scenes, and a site's products against what was later known."""
