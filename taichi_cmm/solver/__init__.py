"""The method itself: options, the step, the cache and the pullback."""
